"""Lengths of time as people type them: `90s`, `1h30m`, `1 h`, `2 days`, `PT1H`."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer, WithJsonSchema

_UNITS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
_SPELLINGS = {
    spelling: _UNITS[spellings[0]]
    for spellings in (
        ("w", "wk", "week", "weeks"),
        ("d", "day", "days"),
        ("h", "hr", "hrs", "hour", "hours"),
        ("m", "min", "mins", "minute", "minutes"),
        ("s", "sec", "secs", "second", "seconds"),
    )
    for spelling in spellings
}
_NUMBER = r"[0-9]{1,12}(?:\.[0-9]{1,9})?"
_PART = re.compile(rf"({_NUMBER}) *([A-Za-z]+) *")
_ISO = re.compile(rf"P((?:{_NUMBER}[WD])*)(?:T((?:{_NUMBER}[HMS])+))?")
_CALENDAR_UNIT = re.compile(r"M|(?i:mo|mon|months?|y|yrs?|years?)")
_LONGEST = timedelta(days=36_500)
_EXAMPLES = "Write it like 30s, 5m, 1h30m, 1d or 1w."


def parse_duration(value: object) -> timedelta:
    """A whole number of seconds, zero or more. Raises ValueError with the remedy."""
    if isinstance(value, timedelta):
        value = f"{value.total_seconds():f}s"
    if not isinstance(value, str | int | float) or len(str(value)) > 100:
        raise ValueError(f"This is not a length of time. {_EXAMPLES}")
    text = " ".join(str(value).split())
    if text == "0":
        return timedelta(0)
    if re.fullmatch(_NUMBER, text):
        raise ValueError(f"{text} has no unit. Write {text}s, {text}m, {text}h or {text}d.")
    iso = _ISO.fullmatch(text.upper())
    parts = (iso[1] + (iso[2] or "")).lower() if iso else text
    found = _PART.findall(parts)
    if not found or _PART.sub("", parts):
        raise ValueError(f"{text!r} is not a length of time. {_EXAMPLES}")
    seconds = Fraction(0)
    for number, unit in found:
        # A capital M is a month in pandas and Grafana, so it is not taken for minutes.
        if unit == "M" or unit.lower() not in _SPELLINGS:
            varies = ": months and years vary" if _CALENDAR_UNIT.fullmatch(unit) else ""
            raise ValueError(f"{unit!r} is not a unit here{varies}. {_EXAMPLES}")
        seconds += Fraction(number) * _SPELLINGS[unit.lower()]
    if seconds.denominator != 1:
        raise ValueError(f"{text!r} is not a whole number of seconds. {_EXAMPLES}")
    if seconds > _LONGEST.total_seconds():
        raise ValueError(f"{text!r} is over 100 years. Use a shorter time.")
    return timedelta(seconds=int(seconds))


def format_duration(duration: timedelta) -> str:
    """The canonical spelling, which `parse_duration` reads back."""
    seconds = int(duration.total_seconds())
    text = ""
    for unit, length in _UNITS.items():
        if unit == "w" and seconds % length:
            continue
        count, seconds = divmod(seconds, length)
        text += f"{count}{unit}" if count else ""
    return text or "0s"


Duration = Annotated[
    timedelta,
    BeforeValidator(parse_duration),
    PlainSerializer(format_duration, when_used="json"),
    WithJsonSchema(
        {
            "anyOf": [{"type": "string", "pattern": "^0$|[0-9].*[A-Za-z]"}, {"const": 0}],
            "examples": ["5m", "1h30m", "1d"],
        }
    ),
]
