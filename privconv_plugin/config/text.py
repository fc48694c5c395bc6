"""Which names and tag values every sink can hold."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from privconv_plugin.config.limits import MAX_TEXT_BYTES

RESERVED_NAMES = frozenset({"time", "_time", "_start", "_stop", "_field", "_measurement", "_value"})
"""Columns that InfluxDB makes itself."""

RELEASES_SUFFIX = "_releases"
"""Added to the sink's measurement or file name, it names where releases are recorded."""
PROVISIONAL_SUFFIX = "_provisional"
"""Added to the sink's measurement, it names where a sink that never overwrites has its tails."""

_UNWRITABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")


def text_fault(text: str) -> str | None:
    """Why line protocol cannot hold `text` as a name or a tag value, if it cannot."""
    if not text:
        return "is empty"
    if _UNWRITABLE.search(text):
        return "holds a line break, a tab or another control character"
    if text[-1] == "\\":
        return "ends with a backslash"
    if len(text.encode()) > MAX_TEXT_BYTES:
        return f"is over {MAX_TEXT_BYTES:,} bytes long"
    return None


def is_storable(text: str) -> bool:
    return text_fault(text) is None


def fold(name: str) -> str:
    """`name` without its case and spacing: `User ID` and `user_id` are one name."""
    name = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("\ufeff")
    return re.sub(r"(?<=.)[\s_-]+", "", name)


def quoted(text: str) -> str:
    """`text` for a message: on one line, and cut short if it is long."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def nearest(typed: str, known: Iterable[str]) -> str | None:
    """The known word that `typed` is most likely a slip for."""
    spellings = {word.casefold(): word for word in known}
    matches = difflib.get_close_matches(typed[:100].casefold(), spellings, n=1, cutoff=0.7)
    return spellings[matches[0]] if matches else None
