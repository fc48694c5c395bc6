"""The keys that settle what a file leaves ambiguous."""

import codecs
import io
from typing import Literal

from pydantic import field_validator

from privconv_plugin.settings import Settings

EPOCH_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
"""Nanoseconds in each unit that a time since 1970 may have."""


class FileFormat(Settings):
    time: str | None = None
    """A file's time column. Default: the column named time, timestamp, date or _time."""
    time_format: str | None = None
    """A file's times: a pattern such as `%d/%m/%Y %H:%M`, or s, ms, us or ns since 1970."""
    repeated_time: Literal["earlier", "later"] | None = None
    """Which moment a file's local time means in the hour that daylight saving repeats."""
    decimal: Literal["point", "comma"] | None = None
    """A file's decimal mark, where `1.234` or `1,234` could be read either way."""
    encoding: str | None = None
    """A CSV file's code page, such as cp1252, where it is neither UTF-8 nor UTF-16."""

    @field_validator("time_format")
    @classmethod
    def _unit_or_pattern(cls, value: str | None) -> str | None:
        if value is not None and value not in EPOCH_UNITS and "%" not in value:
            raise ValueError("use s, ms, us, ns or a pattern such as '%d/%m/%Y %H:%M'")
        if value is not None and "%Z" in value:
            raise ValueError("a zone's abbreviation (%Z) is ambiguous: use its offset (%z)")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        if value is None:
            return None
        try:
            io.TextIOWrapper(io.BytesIO(), value)
        except LookupError:
            raise ValueError("use the name of an encoding, such as cp1252 or shift_jis") from None
        return codecs.lookup(value).name
