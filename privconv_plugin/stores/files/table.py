"""A user's CSV or Parquet file as a table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import polars as pl

from privconv_plugin.errors import InputError
from privconv_plugin.stores.files import csv_rows
from privconv_plugin.stores.files.columns import find_column, suggestion
from privconv_plugin.stores.files.reading import (
    LINE,
    UNDECODED,
    BadRowError,
    decode,
    is_parquet,
    open_unchanging,
)

PARQUET_ROWS = 1 << 18
POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


class Table:
    """An open file. `names` are those that its header is expected to hold."""

    def __init__(self, path: Path, text: TextIO | None, names: Sequence[str]) -> None:
        self.path = path
        self._text = text
        if text is None:
            with self._parquet() as rows:
                self._header = csv_rows.Header(rows.collect_schema().names())
        else:
            self._header = csv_rows.find_header(text, names)
        if not self.header:
            raise InputError(f"{path} is empty.", "It needs at least a header row.")

    @property
    def header(self) -> list[str]:
        return self._header.cells

    @property
    def delimiter(self) -> str:
        return self._header.delimiter

    @property
    def is_csv(self) -> bool:
        return self._text is not None

    @property
    def is_influx_export(self) -> bool:
        return self.is_csv and csv_rows.is_influx_export(self.header)

    def has(self, name: str) -> bool:
        return find_column(self.header, name) is not None

    def missing(self, name: str) -> InputError:
        return InputError(f"{self.path} has no column {name!r}.", suggestion(name, self.header))

    def chunks(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Those of `names` that exist, and `LINE`. CSV cells are text; Parquet keeps its types."""
        names = list(dict.fromkeys(names))
        if self._text is not None:
            yield from csv_rows.CsvRows(self._text, self._header, names)
            return
        found = {name: find_column(self.header, name) for name in names}
        with self._parquet() as rows:
            height = rows.select(pl.len()).collect().item()
            rows = rows.select(
                pl.nth(at).alias(name) for name, at in found.items() if at is not None
            )
            for name, kind in rows.collect_schema().items():
                if kind.is_nested() or kind in (pl.Duration, pl.Time):
                    raise InputError(
                        f"Column {name!r} of {self.path} has the type {kind.base_type()}.",
                        "Store it as text, numbers or timestamps.",
                    )
            for first in range(0, height, PARQUET_ROWS):
                yield rows.slice(first, PARQUET_ROWS).collect().with_row_index(LINE, first + 1)

    @contextmanager
    def _parquet(self) -> Iterator[pl.LazyFrame]:
        try:
            yield scan_parquet(self.path)
        except POLARS_ERRORS:
            raise InputError(
                f"{self.path} is not a complete Parquet file.", "Write it again."
            ) from None


def scan_parquet(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)


@contextmanager
def open_table(path: Path, names: Sequence[str], encoding: str | None = None) -> Iterator[Table]:
    """The table. Within the block, a BadRowError becomes an InputError that names the file."""
    with open_unchanging(path) as file:
        text = None if is_parquet(path, file) else decode(path, file, encoding)
        try:
            yield Table(path, text, names)
        except BadRowError as fault:
            place = f"{'Row' if text is None else 'Line'} {fault.line} of {path}"
            raise InputError(f"{place} {fault.cause}", fault.remedy) from None
        except UnicodeError:
            raise InputError(f"{path} is not {encoding} text.", "Correct `encoding`.") from None


def as_text(cells: pl.Series) -> pl.Series:
    """Cells as text, with the empty string for a missing one."""
    if cells.dtype.is_float():
        # Whole numbers become floats when pandas saves a column that has gaps.
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    elif cells.dtype == pl.Binary:
        try:
            cells = cells.cast(pl.String)
        except POLARS_ERRORS:
            raise InputError(
                f"Column {cells.name!r} holds bytes that are not text.", "Store it as text."
            ) from None
    return cells.cast(pl.String).fill_null("")


def reject_rows(lines: pl.Series, faulty: pl.Series, cause: str, remedy: str) -> None:
    """Raise BadRowError for the first faulty row, if there is one."""
    if faulty.any():
        raise BadRowError(lines.filter(faulty)[0], cause, remedy)


def require_decoded(rows: pl.DataFrame, name: str) -> None:
    if rows[name].dtype == pl.String:
        reject_rows(
            rows[LINE],
            rows[name].str.contains(UNDECODED, literal=True),
            f"has bytes in column {name!r} whose meaning depends on the code page.",
            "Set `encoding` to the file's code page, such as cp1252, or save it as UTF-8.",
        )


def read_text_columns(
    path: Path, columns: Sequence[str] | None = None, *, encoding: str | None = None
) -> Iterator[pl.DataFrame]:
    """`columns` (default: all) as trimmed text, in chunks, with each row's number under `LINE`.

    The columns carry the names that were asked for, whatever their case and spacing in the file.
    """
    with open_table(path, columns or (), encoding) as table:
        names = list(columns or filter(None, map(str.strip, table.header)))
        for name in names:
            if not table.has(name):
                raise table.missing(name)
        for rows in table.chunks(names):
            for name in names:
                if name not in rows:
                    raise BadRowError(rows[LINE][0], f"has no column {name!r}.", "Add it.")
                require_decoded(rows, name)
            text = {name: as_text(rows[name]).str.strip_chars() for name in names}
            yield pl.DataFrame({**text, LINE: rows[LINE]})
