"""When a CSV cell is a declared tag value, and when it only looks like one."""

from collections.abc import Mapping, Sequence

import polars as pl

from privconv_plugin.stores.files.reading import LINE, BadRowError


def canonical(cells: pl.Series) -> pl.Series:
    """CSV cells without padding, and with accents composed.

    It must not depend on the config: streams with different values could then share a row.
    """
    cells = cells.str.strip_chars()
    is_ascii = cells.str.len_bytes().sum() == cells.str.len_chars().sum()
    return cells if is_ascii else cells.str.normalize("NFC")


def require_same_spelling(rows: pl.DataFrame, scope: Mapping[str, Sequence[str]]) -> None:
    """A row that says `Spring` for `spring` would be left out of a release for ever."""
    for tag, values in scope.items():
        declared, cells = pl.Series(values, dtype=pl.String), rows[tag].unique()
        others = cells.filter(~cells.is_in(list(values)))
        alike = others.filter(_loosely(others).is_in(_loosely(declared).to_list()))
        if len(alike):
            first = rows.filter(rows[tag].is_in(alike.to_list())).head(1)
            meant = declared.filter(_loosely(declared) == _loosely(first[tag]).item())[0]
            raise BadRowError(
                first[LINE].item(),
                f"has another spelling of {meant!r} in column {tag!r}, so it would be left out.",
                "Match the capitals and punctuation in the file and the config, or list both.",
            )


def _loosely(cells: pl.Series) -> pl.Series:
    return cells.str.normalize("NFKC").str.to_lowercase().str.strip_suffix(".")
