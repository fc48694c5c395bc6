"""A column's cells: as text, and the first one at fault."""

import polars as pl

from privconv_plugin.errors import InputError
from privconv_plugin.stores.files.reading import LINE, POLARS_ERRORS, UNDECODED, BadRowError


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


def is_ascii(text: pl.Series) -> bool:
    return text.str.len_bytes().sum() == text.str.len_chars().sum()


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
