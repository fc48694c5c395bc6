"""From a file's time column to nanoseconds since 1970."""

from collections.abc import Callable, Iterable

import polars as pl

from privconv_plugin.config.file_format import EPOCH_UNITS, FileFormat
from privconv_plugin.errors import InputError
from privconv_plugin.stores.files import time_text
from privconv_plugin.stores.files.conventions import Choice, Readings
from privconv_plugin.stores.files.table import POLARS_ERRORS, as_text, reject_rows
from privconv_plugin.stores.files.time_text import BILLION
from privconv_plugin.timeline import Timeline, from_nanoseconds

_FARTHEST_SECOND = 9_200_000_000
"""Nanoseconds overflow beyond it. Placeholders such as 9999-12-31 are moved here."""

_SERIAL_DAY = r"^[2-7][0-9]{4}([.,][0-9]*)?$"
_SET_FORMAT = (
    "set `time_format` to a pattern such as '%d/%m/%y %H:%M', or to s, ms, us or ns since 1970."
)


class TimeReader:
    """Reads one column, chunk by chunk. `survey` gives all of its cells again."""

    def __init__(
        self,
        name: str,
        settings: FileFormat,
        timeline: Timeline,
        survey: Callable[[], Iterable[pl.Series]],
    ) -> None:
        self._name, self._settings, self._timeline = name, settings, timeline
        self._order = Choice(
            lambda: (_orders(time_text.from_written(_tidy(cells))) for cells in survey()),
            unsettled=f"has a date in column {name!r} that could begin with either the day or "
            "the month.",
            mixed=f"has a date in column {name!r} with day and month in another order than other "
            "lines have.",
            remedy="Set `time_format`, for example to '%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M', and "
            "use that order throughout.",
        )

    def read(self, cells: pl.Series, lines: pl.Series) -> pl.Series:
        if cells.dtype.is_temporal():
            times = time_text.from_timestamps(cells)
        else:
            times = self._parse(_tidy(cells), lines)
        reject_rows(
            lines,
            times["seconds"].is_null(),
            f"has no time in column {self._name!r} that "
            + ("fits `time_format`." if self._settings.time_format else "can be recognised."),
            f"Remove the line if it holds totals or units. Otherwise correct it, or {_SET_FORMAT}",
        )
        seconds = times["seconds"].clip(-_FARTHEST_SECOND, _FARTHEST_SECOND)
        if self._timeline.timezone != "UTC" and (local := times["local"]).any():
            seconds.scatter(
                local.arg_true(), self._in_utc(seconds.filter(local), lines.filter(local))
            )
        return seconds * BILLION + times["nanos"]

    def _parse(self, text: pl.Series, lines: pl.Series) -> pl.DataFrame:
        stated = self._settings.time_format
        if stated in EPOCH_UNITS:
            return time_text.from_epoch(text, stated)
        if stated is not None:
            try:
                return time_text.from_pattern(text, stated)
            except POLARS_ERRORS:
                raise InputError(
                    f"`time_format` is {stated!r}, which is not a complete pattern.",
                    "Give the year, month and day, as in '%d/%m/%Y %H:%M'.",
                ) from None
        if (plain := time_text.from_plain_iso(text)) is not None:
            return plain
        if (compact := time_text.could_be_compact_hours(text)).all():
            cause = f"has digits in column {self._name!r} that could be a date or an epoch."
            reject_rows(lines, compact, cause, "Set `time_format` to '%Y%m%d%H' or to s.")
        epochs = time_text.from_epoch(text, None)
        if not epochs["seconds"].has_nulls():
            return epochs
        reject_rows(
            lines,
            text.str.contains(_SERIAL_DAY),
            f"has a number in column {self._name!r} that could be a spreadsheet's count of days.",
            "Format the column as dates and save it again. For seconds, set `time_format` to s.",
        )
        written = time_text.from_written(text)
        written = written.with_columns(seconds=self._order.choose(_orders(written), lines))
        is_epoch = epochs["seconds"].is_not_null()
        return pl.DataFrame([column.zip_with(is_epoch, written[column.name]) for column in epochs])

    def _in_utc(self, wall: pl.Series, lines: pl.Series) -> pl.Series:
        zone = self._timeline.timezone
        clock = (wall * 1000).cast(pl.Datetime("ms")).dt
        earlier = clock.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        later = clock.replace_time_zone(zone, ambiguous="latest", non_existent="null")
        reject_rows(
            lines,
            earlier.is_null(),
            f"has a time that the clocks of {zone} skipped.",
            "Times without an offset are read in `timezone`: correct it, or write the offsets.",
        )
        earlier, later = earlier.dt.epoch("s"), later.dt.epoch("s")
        if self._settings.repeated_time is None:
            both = pl.DataFrame({"earlier": earlier, "later": later, "line": lines})
            self._require_same_step(both.filter(earlier != later))
        return later if self._settings.repeated_time == "later" else earlier

    def _require_same_step(self, repeated: pl.DataFrame) -> None:
        """A repeated time is only in doubt if its two moments would be counted apart."""
        timeline = self._timeline
        changes = repeated.group_by(day=pl.col("earlier") // 86400, maintain_order=True).agg(
            pl.col("earlier").min() * BILLION, pl.col("later").max() * BILLION, pl.col("line").min()
        )
        apart = []
        for _, earlier, later, _ in changes.iter_rows():
            window = timeline.windows_ended_by(from_nanoseconds(earlier))
            edges = timeline.step_edges(timeline.steps_of(range(window, window + 1)))
            apart.append(bool(((earlier < edges) & (edges <= later)).any()))
        reject_rows(
            changes["line"],
            pl.Series(apart, dtype=pl.Boolean),
            f"has a time that the clocks of {timeline.timezone} showed twice.",
            "Write the times with their offsets, or set `repeated_time` to earlier or later.",
        )


def _tidy(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Float64 and (cells.abs() > 1e15).any():
        # As text these would have an exponent, which in a CSV file means that digits were lost.
        cells = cells.cast(pl.Int64, strict=False)
    return as_text(cells).str.strip_chars()


def _orders(written: pl.DataFrame) -> Readings:
    return written["seconds"], written["month_first"]
