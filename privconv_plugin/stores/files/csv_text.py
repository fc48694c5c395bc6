"""The CSV that privconv writes: ISO times in UTC, exact floats, and no spreadsheet formulas."""

from collections.abc import Sequence

import polars as pl

TIME = pl.Datetime("ns", "UTC")
TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%.fZ"

# A spreadsheet that splits on semicolons or tabs also begins a cell after one of those.
_CELL_START = r"(^|[;\t\r\n])"


def defuse(text: pl.Expr) -> pl.Expr:
    """An apostrophe wherever a formula could begin, and before any apostrophe in such a place."""
    text = text.str.replace_all(_CELL_START + r"""((?:[^\S\t\r\n]|")*[=+\-@＝＋－＠]|')""", "$1'$2")
    return text.str.replace(r"^([\t\r\n])", "'$1")


def restore(text: pl.Expr) -> pl.Expr:
    """The inverse of `defuse`."""
    return text.str.replace_all(_CELL_START + "'", "$1")


def csv_header(names: Sequence[str]) -> bytes:
    return csv_lines(pl.DataFrame({str(at): [name] for at, name in enumerate(names)}))


def csv_lines(rows: pl.DataFrame) -> bytes:
    rows = rows.with_columns(defuse(pl.col(pl.String)).replace("", None))
    return rows.write_csv(include_header=False, datetime_format=TIME_FORMAT).encode()
