"""Which of a file's rows are readings of one series."""

from collections.abc import Sequence

import polars as pl

from privconv_plugin.config.text import RESERVED_NAMES, fold
from privconv_plugin.errors import InputError
from privconv_plugin.stores.files.cells import as_text
from privconv_plugin.stores.files.reading import LINE

_BOOKKEEPING = {*map(fold, RESERVED_NAMES), "", "unnamed:0", fold(LINE)}


def other_columns(rows: pl.DataFrame, used: Sequence[str]) -> list[str]:
    taken = _BOOKKEEPING | set(map(fold, used))
    return [name for name in rows.columns if fold(name) not in taken]


def without_numbers(rows: pl.DataFrame, names: Sequence[str], refuse: bool) -> list[str]:
    """A column of numbers may be another reading, which must not decide a row's series."""
    texts = []
    for name in names:
        cells = as_text(rows[name].unique()).str.strip_chars().replace("", None).drop_nulls()
        if not len(cells) or not cells.str.contains(r"^[-+]?[0-9.,][0-9.,eE+-]*$").all():
            texts.append(name)
        elif refuse:
            raise InputError(
                f"Column {name!r} holds numbers, so it could name a counter or be another reading.",
                "List the columns that tell counters apart, as in `series: [host]`. If only "
                "those in `group_by` do, write `series: []`.",
            )
    return texts


def without_ids(rows: pl.DataFrame, names: Sequence[str]) -> list[str]:
    """A column that differs in every row would hide how the readings move."""
    return [name for name in names if rows[name].n_unique() < rows.height]


def series_of(rows: pl.DataFrame, names: Sequence[str]) -> pl.Series:
    """The same text for the same cells, in any order of columns. An empty cell is no cell."""
    series = pl.repeat("", rows.height, dtype=pl.String, eager=True)
    for name in sorted(names, key=fold):
        cells = as_text(rows[name]).str.strip_chars().replace("", None)
        series += (f"{fold(name)}\0" + cells + "\0").fill_null("")
    return series
