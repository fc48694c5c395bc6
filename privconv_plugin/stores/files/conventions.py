"""A choice between two ways of writing that a file's own cells may settle."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import polars as pl

from privconv_plugin.stores.files.table import reject_rows

Readings = tuple[pl.Series, pl.Series]
"""What each cell means under the first and under the second way; null where it makes no sense."""


@dataclass
class Convention:
    """A cell that makes sense in only one way settles the way for the whole column."""

    survey: Callable[[], Iterable[Readings]]
    """Reads the column again from its start."""
    unsettled: str
    mixed: str
    remedy: str
    way: int | None = None

    def choose(self, readings: Readings, lines: pl.Series) -> pl.Series:
        first, second = readings
        if self.way is None:
            self.way = _evidence(readings)
        if self.way is None and (first != second).any():
            ways = (way for way in map(_evidence, self.survey()) if way is not None)
            self.way = next(ways, None)
            if self.way is None:
                reject_rows(lines, first != second, self.unsettled, self.remedy)
        chosen, other = (second, first) if self.way else (first, second)
        reject_rows(lines, chosen.is_null() & other.is_not_null(), self.mixed, self.remedy)
        return chosen


def _evidence(readings: Readings) -> int | None:
    first, second = readings
    telling = first.is_null().filter(first.is_null() != second.is_null())
    return int(telling[0]) if len(telling) else None
