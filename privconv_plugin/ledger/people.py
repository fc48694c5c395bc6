"""What each person has used of the period that is under way. It is personal data."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import bindparam, delete, insert, update

from privconv_plugin.ledger import schema
from privconv_plugin.ledger.failures import damaged
from privconv_plugin.ledger.history import OUR_ID, History, our_rows, ours
from privconv_plugin.ledger.journal import Journal
from privconv_plugin.privacy.randomness import Seed

USE = np.dtype(
    [
        ("person", "<u8"),
        ("group", "<u4"),
        ("step", "<u4"),
        ("count", "<u4"),
        ("size", "<f4"),
        ("cost", "<f8"),
    ]
)
"""Kept events: keyed hashes of their person and group, their step in the period, their number and
size, and their cost in μ². A vote has no size: its `group` is a candidate's number, its `step` a
window in the period, and its `count` the number of votes that a person then had."""

Uses = NDArray[np.void]

_PERIOD = our_rows(schema.periods)
_END_PERIOD = delete(schema.periods).where(
    ours(schema.periods), schema.periods.c.end_window <= bindparam("stop")
)


@dataclass(frozen=True, repr=False)
class Usage:
    """What some windows of one period used."""

    key: Seed
    end_window: int
    """The first window of the next period."""
    uses: Uses
    candidates: list[str]
    """The groups that got their first votes, each as one line of JSON."""


def holds_usage(history: History) -> bool:
    return bool(history.rows(_PERIOD))


def read_usage(history: History) -> list[Usage]:
    """In order. It is empty if no period is under way."""
    own = {"stream": history.name}
    with history.ledger.reading() as connection:
        period = connection.execute(_PERIOD, own).first()
        if period is None:
            return []
        key, found = Seed(period.hash_key), []
        for row in connection.execute(our_rows(schema.people), own):
            if zlib.crc32(row.uses) != row.checksum:
                raise damaged("What people have used of this period cannot be read")
            candidates = row.candidates.split("\n") if row.candidates else []
            found.append(Usage(key, period.end_window, np.frombuffer(row.uses, USE), candidates))
    if len(found) != period.entries:
        raise damaged("Part of what people have used of this period is missing")
    return found


def store_usage(journal: Journal, windows: range, usage: Usage | None) -> None:
    """Within the transaction that moves past `windows`. A period that ends with them is erased."""
    periods, people, ledger = schema.periods, schema.people, journal.ledger
    with ledger.writing() as connection:
        if journal.change(_END_PERIOD, stop=windows.stop):
            journal.change(delete(people).where(ours(people)))
            ledger.scrub(periods)
            ledger.scrub(people)
        if usage is None or usage.end_window <= windows.stop:
            return
        own = {"stream_id": journal.rows(OUR_ID)[0].id}
        counted = update(periods).where(ours(periods)).values(entries=periods.c.entries + 1)
        if not journal.change(counted):
            period = {"hash_key": usage.key.secret, "end_window": usage.end_window, "entries": 1}
            connection.execute(insert(periods), own | period)
        uses = usage.uses.view(np.uint8).data
        entry = {"window_number": windows.start, "checksum": zlib.crc32(uses), "uses": uses}
        connection.execute(
            insert(people), own | entry | {"candidates": "\n".join(usage.candidates)}
        )
