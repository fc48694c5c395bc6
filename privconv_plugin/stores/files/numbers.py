"""Numbers as programs and spreadsheets write them."""

from collections.abc import Callable, Iterable

import polars as pl

from privconv_plugin.stores.files.conventions import Choice, Readings
from privconv_plugin.stores.files.table import as_text, reject_rows

_MISSING = r"(?i)^(|-|na|n/a|null|none|nil|\\n|#n/a|#num!|#div/0!|#value!|<na>)$"
_LOOKALIKES = dict(zip("０１２３４５６７８９．，－−", "0123456789.,--", strict=True))
_NOT_FINITE = r"(?i)^[+-]?(nan|inf|infinity)$"


class NumberReader:
    """Reads one column, chunk by chunk. `survey` gives all of its cells again."""

    def __init__(
        self, name: str, decimal: str | None, survey: Callable[[], Iterable[pl.Series]]
    ) -> None:
        self._name = name
        self._mark = Choice(
            lambda: (_readings(_tidy(cells)) for cells in survey()),
            unsettled=f"has a number in column {name!r} whose point or comma could mark either "
            "decimals or thousands.",
            mixed=f"has a number in column {name!r} with another decimal mark than "
            + ("`decimal` states." if decimal else "other lines have."),
            remedy="Set `decimal` to point or comma, and use that mark throughout.",
            way=None if decimal is None else int(decimal == "comma"),
        )

    def read(self, cells: pl.Series, lines: pl.Series) -> pl.Series:
        """Floats; null for an empty cell or a word for one."""
        if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
            return cells.cast(pl.Float64)
        whole = as_text(cells).cast(pl.Int64, strict=False)
        if not whole.has_nulls():
            return whole.cast(pl.Float64)
        text = _tidy(cells)
        values = self._mark.choose(_readings(text), lines)
        reject_rows(
            lines,
            values.is_null() & ~text.str.contains(_MISSING),
            f"has something other than a number in column {self._name!r}.",
            "Correct the cell or empty it, or name another column with `field`.",
        )
        return values


def _tidy(cells: pl.Series) -> pl.Series:
    text = as_text(cells).str.strip_chars()
    if text.str.contains(r"[^0-9.,eE+-]|-$").any():
        text = text.str.replace(r"\s*\p{Sc}\s*", "").str.replace_many(_LOOKALIKES)
        text = text.str.replace(r"^([0-9].*)-$", "-$1")
        text = text.str.replace(r"^\(([0-9].*)\)$", "-$1").str.replace_all(r"[\s'’]", " ")
    return text


def _readings(text: pl.Series) -> Readings:
    return _reading(text, ".", ","), _reading(text, ",", ".")


def _reading(text: pl.Series, decimal: str, thousands: str) -> pl.Series:
    # Groups of two before the last group of three are the Indian way.
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:[{thousands} ][0-9]{{3}})+|(?:,[0-9]{{2}})+,[0-9]{{3}})"
    digits = rf"(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    valid = text.str.contains(rf"^[+-]?{digits}(?:[eE][+-]?[0-9]+)?$|{_NOT_FINITE}")
    plain = text.str.replace_many([thousands, " ", decimal], ["", "", "."])
    return pl.select(pl.when(valid).then(plain.cast(pl.Float64, strict=False))).to_series()
