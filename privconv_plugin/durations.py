"""Lengths of time as people type them: `90s`, `1h30m`, `1 h`, `2 days`, `PT1H`, `1mo`."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import Annotated, Self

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
_MONTHS = re.compile(r"([0-9]{1,12}) *(?:mos?|mon|months?|(y|yrs?|years?))", re.IGNORECASE)
_ISO_MONTHS = re.compile(r"P([0-9]{1,12})(?:M|(Y))", re.IGNORECASE)
_MEAN_MONTH_SECONDS = 2_629_746
_LONGEST = timedelta(days=36_500)
_EXAMPLES = "Write it like 30s, 5m, 1h30m, 1d, 1w or 1mo."


class Months(timedelta):
    """Calendar months. As a length it is their mean, so only a `Timeline` can place them."""

    def __new__(cls, count: int) -> Self:
        return super().__new__(cls, seconds=count * _MEAN_MONTH_SECONDS)

    @property
    def count(self) -> int:
        return int(self.total_seconds()) // _MEAN_MONTH_SECONDS

    def __reduce__(self) -> tuple[type[Self], tuple[int]]:
        return type(self), (self.count,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Months) and self.count == other.count

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = timedelta.__hash__


def divides(part: timedelta, whole: timedelta) -> bool:
    """Whether `whole` is always a whole number of `part`."""
    if isinstance(part, Months) == isinstance(whole, Months):
        return not whole % part
    return isinstance(whole, Months) and not timedelta(days=1) % part


def parse_duration(value: object) -> timedelta:
    """A whole number of seconds, zero or more, or `Months`. Raises ValueError with the remedy."""
    if isinstance(value, Months):
        return value
    if isinstance(value, timedelta):
        value = f"{value.total_seconds():f}s"
    if not isinstance(value, str | int | float) or len(str(value)) > 100:
        raise ValueError(f"This is not a length of time. {_EXAMPLES}")
    text = " ".join(str(value).split())
    if text == "0":
        return timedelta(0)
    if re.fullmatch(_NUMBER, text):
        raise ValueError(f"{text} has no unit. Write {text}s, {text}m, {text}h or {text}d.")
    if months := _MONTHS.fullmatch(text) or _ISO_MONTHS.fullmatch(text):
        count = int(months[1]) * (12 if months[2] else 1)
        if count > 1200:
            raise ValueError(f"{text!r} is over 100 years. Use a shorter time.")
        return Months(count) if count else timedelta(0)
    iso = _ISO.fullmatch(text.upper())
    parts = (iso[1] + (iso[2] or "")).lower() if iso else text
    found = _PART.findall(parts)
    if not found or _PART.sub("", parts):
        raise ValueError(f"{text!r} is not a length of time. {_EXAMPLES}")
    seconds = Fraction(0)
    for number, unit in found:
        # A capital M is a month in pandas and Grafana, so it is not taken for minutes.
        if unit == "M":
            raise ValueError("'M' could be minutes or months. Write m or mo.")
        if _MONTHS.fullmatch(f"1{unit}"):
            raise ValueError("Months and years vary. Write a whole number of them alone, as 18mo.")
        if unit.lower() not in _SPELLINGS:
            raise ValueError(f"{unit!r} is not a unit here. {_EXAMPLES}")
        seconds += Fraction(number) * _SPELLINGS[unit.lower()]
    if seconds.denominator != 1:
        raise ValueError(f"{text!r} is not a whole number of seconds. {_EXAMPLES}")
    if seconds > _LONGEST.total_seconds():
        raise ValueError(f"{text!r} is over 100 years. Use a shorter time.")
    return timedelta(seconds=int(seconds))


def format_duration(duration: timedelta) -> str:
    """The canonical spelling, which `parse_duration` reads back."""
    if isinstance(duration, Months):
        return f"{duration.count}mo"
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
