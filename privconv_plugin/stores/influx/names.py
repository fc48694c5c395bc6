"""Refusing a name that the server does not know. Names are schema, not data."""

import difflib
from collections.abc import Sequence

from privconv_plugin.errors import InputError


def require_name(name: str, kind: str, known: Sequence[str], place: str) -> None:
    if name in known:
        return
    by_lower_case = {other.lower(): other for other in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0)
    raise InputError(
        f"{place} has no {kind} {name!r}.",
        f"The nearest is {by_lower_case[nearest[0]]!r}." if nearest else "It has none yet.",
    )
