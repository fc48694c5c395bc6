"""Matching the names that a user gives to the columns of a file."""

import difflib
from collections.abc import Iterable, Sequence

from privconv_plugin.config.text import fold
from privconv_plugin.errors import InputError
from privconv_plugin.stores.files.reading import UNDECODED


def find_column(header: Sequence[str], name: str) -> int | None:
    """Where `name` is in `header`. An exact match outranks one that ignores case and spacing."""
    for same in (str.strip, fold):
        found = [index for index, cell in enumerate(header) if same(cell) == same(name)]
        if len(found) > 1:
            raise InputError(
                f"Columns {found[0] + 1} and {found[1] + 1} of the file are both named {name!r}.",
                "Rename one of them.",
            )
        if found:
            return found[0]
    return None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A remedy for an unknown name. It lists nothing: a supposed header may be a row of data."""
    folded = {fold(candidate): candidate.strip() for candidate in known}
    if not name.isascii() and any(UNDECODED in candidate for candidate in folded):
        return "The header is not UTF-8: set `encoding` to its code page, such as cp1252."
    nearest = difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.7)
    if nearest and UNDECODED not in nearest[0]:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return "Check the name against the file's header row."
