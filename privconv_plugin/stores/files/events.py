"""One pass over a source file, from its cells to the events within the stream's scope."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import polars as pl

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.text import fold
from privconv_plugin.errors import InputError
from privconv_plugin.stores.base import tag_columns
from privconv_plugin.stores.files.columns import suggestion
from privconv_plugin.stores.files.numbers import NumberReader
from privconv_plugin.stores.files.reading import LINE, BadRowError
from privconv_plugin.stores.files.spellings import canonical, require_same_spelling
from privconv_plugin.stores.files.table import Table, as_text, open_table, require_decoded
from privconv_plugin.stores.files.times import TimeReader

_TIME_NAMES = ("time", "timestamp", "date", "_time")
_SERIES_KEYS = {
    "_field": "Choose one with `field`.",
    "_measurement": "Choose one with `where: {_measurement: NAME}`.",
}


class EventFile:
    """The file as the config describes it. Making one reads the header and checks its columns.

    An export names a field or a tag only where it has rows. Its absence is a typo with
    `check_names`, and otherwise a quiet time.
    """

    def __init__(self, path: Path, config: StreamConfig, check_names: bool = False) -> None:
        self._path, self._config, self._check_names = path, config, check_names
        source = self._source = config.source
        self._person = config.protect.person
        self._tags = list(dict.fromkeys([*config.tags, *source.where]))
        self._labels = [*self._tags, *filter(None, [self._person])]
        self._scope = source.scope
        with self._open() as table:
            self._time = source.time or self._default_time(table)
            # InfluxDB exports one row for each field of a point, with its name in `_field`.
            self._long = table.has("_field") and table.has("_value")
            self._field: str | None = None
            self._value = source.field
            if self._long and source.field is not None and not table.has(source.field):
                self._field, self._value = source.field, "_value"
            # Each table of an export has its own tags, so only a whole pass can miss one.
            labels = [] if table.is_influx_export else self._labels
            for name in filter(None, [self._time, self._value, *labels]):
                if not table.has(name):
                    raise table.missing(name)
            if table.is_csv:
                self._require_matchable_values()
            self._decimal = source.decimal
            if table.is_influx_export and table.delimiter == ",":
                self._decimal = source.decimal or "point"
        if source.aggregate == "count":
            self._value = None

    def events(self) -> Iterator[pl.DataFrame]:
        """Chunks with the columns of `Source.read_events`, for all times."""
        time, value, tags = self._time, self._value or "", self._config.tags
        times = TimeReader(time, self._source, self._config.timeline, lambda: self._cells(time))
        numbers = NumberReader(value, self._decimal, lambda: self._cells(value))
        with self._open() as table:
            for rows in self._rows(table):
                columns = dict(zip(tag_columns(len(tags)), (rows[t] for t in tags), strict=True))
                columns["time"] = times.read(rows[time], rows[LINE])
                if value:
                    columns["value"] = numbers.read(rows[value], rows[LINE])
                else:
                    columns["value"] = pl.ones(rows.height, eager=True)
                if self._person:
                    columns["person"] = rows[self._person].replace("", None)
                yield pl.DataFrame(columns)

    def _open(self) -> AbstractContextManager[Table]:
        source = self._source
        times = [source.time] if source.time else _TIME_NAMES
        names = [*times, *filter(None, [source.field]), *self._labels, "_field", "_value"]
        return open_table(self._path, names, source.encoding)

    def _default_time(self, table: Table) -> str:
        found = [name for name in _TIME_NAMES if table.has(name)]
        if "_time" in found:
            return "_time"
        if len(found) == 1:
            return found[0]
        cause = (
            f"has the columns {' and '.join(found)}, and either could be the time"
            if found
            else "has no column named time, timestamp, date or _time"
        )
        raise InputError(f"{self._path} {cause}.", "Name the time column with `time`.")

    def _require_matchable_values(self) -> None:
        for tag in self._tags:
            values = pl.Series(self._declared(tag), dtype=pl.String)
            for value in values.filter(values != canonical(values)):
                raise InputError(
                    f"No CSV cell can match the value {value!a} of {tag!r}: cells are trimmed, "
                    "and their accents are composed.",
                    "Write the value in that way, or use Parquet.",
                )

    def _cells(self, name: str) -> Iterator[pl.Series]:
        with self._open() as table:
            yield from (rows[name] for rows in self._rows(table))

    def _rows(self, table: Table) -> Iterator[pl.DataFrame]:
        """The cells of the rows in scope."""
        needed = list(filter(None, [self._time, self._value]))
        series_keys = list(_SERIES_KEYS) if self._long else []
        seen: set[str] = set()
        fields: set[str] = set()
        series: dict[str, set[str]] = {key: set() for key in series_keys}
        for rows in table.chunks([*needed, *self._labels, *series_keys]):
            seen.update(rows.columns)
            for name in [*needed, *series_keys[:1]]:
                if name not in rows:
                    cause = f"begins a table that has no column {name!r}."
                    raise BadRowError(rows[LINE][0], cause, "Export one kind of table.")
            if self._field is not None:
                names = as_text(rows["_field"]).str.strip_chars()
                fields.update(names.unique())
                rows = rows.filter(names == self._field)
            rows = self._in_scope(rows, table)
            for name in needed:
                require_decoded(rows, name)
            self._require_one_series(rows, series)
            if rows.height:
                yield rows
        if not self._check_names:
            return
        if unseen := [name for name in self._labels if name not in seen and not table.has(name)]:
            raise table.missing(unseen[0])
        if self._field is not None and self._field not in fields:
            cause = f"{self._path} has no field {self._field!r}."
            raise InputError(cause, suggestion(self._field, fields))

    def _require_one_series(self, rows: pl.DataFrame, seen: dict[str, set[str]]) -> None:
        """Adding up different fields or measurements would count an event more than once."""
        for key, names in seen.items():
            if key in rows and key not in map(fold, self._tags):
                names.update(as_text(rows[key]).str.strip_chars().unique())
                if len(names) > 1:
                    raise InputError(f"{self._path} holds several {key[1:]}s.", _SERIES_KEYS[key])

    def _in_scope(self, rows: pl.DataFrame, table: Table) -> pl.DataFrame:
        for name in self._labels:
            cells = as_text(rows[name]) if name in rows else pl.repeat("", len(rows), eager=True)
            rows = rows.with_columns((canonical(cells) if table.is_csv else cells).alias(name))
        if self._check_names and table.is_csv and not table.is_influx_export:
            require_same_spelling(rows, self._scope)
        # Bytes of an unknown code page cannot spell a value in ASCII, so there they do no harm.
        ascii_only = {
            tag
            for tag in self._tags
            if (declared := self._declared(tag)) and all(map(str.isascii, declared))
        }
        for tag in ascii_only & self._scope.keys():
            rows = rows.filter(rows[tag].is_in(list(self._scope[tag])))
        for name in self._labels:
            if name not in ascii_only:
                require_decoded(rows, name)
        for tag in self._scope.keys() - ascii_only:
            rows = rows.filter(rows[tag].is_in(list(self._scope[tag])))
        return rows

    def _declared(self, tag: str) -> tuple[str, ...]:
        grouped = self._source.group_by.get(tag, ())
        return (*self._source.where.get(tag, ()), *(() if isinstance(grouped, str) else grouped))
