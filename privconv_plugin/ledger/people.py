"""What each person has used of the period that is under way. It is personal data."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import delete, insert, select, update

from privconv_plugin.ledger import schema
from privconv_plugin.ledger.failures import damaged
from privconv_plugin.ledger.history import History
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


@dataclass(frozen=True, repr=False)
class Usage:
    """What some windows of one period used."""

    key: Seed
    end_window: int
    """The first window of the next period."""
    uses: Uses
    candidates: list[str]
    """The groups that got their first votes, each as one line of JSON."""


def read_usage(history: History) -> list[Usage]:
    """In order. It is empty if no period is under way."""
    periods, people = schema.periods, schema.people
    query = select(people).where(history.owns(people)).order_by(people.c.window_number)
    with history.ledger.reading() as connection:
        period = connection.execute(select(periods).where(history.owns(periods))).first()
        if period is None:
            return []
        key, found = Seed(period.hash_key), []
        for row in connection.execute(query):
            if zlib.crc32(row.uses) != row.checksum:
                raise damaged("What people have used of this period cannot be read")
            candidates = row.candidates.split("\n") if row.candidates else []
            found.append(Usage(key, period.end_window, np.frombuffer(row.uses, USE), candidates))
    if len(found) != period.entries:
        raise damaged("Part of what people have used of this period is missing")
    return found


def store_usage(history: History, windows: range, usage: Usage | None) -> None:
    """Within the transaction that moves past `windows`. A period that ends with them is erased."""
    periods, people, ledger = schema.periods, schema.people, history.ledger
    with ledger.writing() as connection:
        ended = delete(periods).where(history.owns(periods), periods.c.end_window <= windows.stop)
        if connection.execute(ended).rowcount:
            connection.execute(delete(people).where(history.owns(people)))
            ledger.scrub(periods)
            ledger.scrub(people)
        if usage is None or usage.end_window <= windows.stop:
            return
        streams = schema.streams
        own = {"stream_id": connection.scalar(select(streams.c.id).filter_by(name=history.name))}
        counted = update(periods).where(history.owns(periods)).values(entries=periods.c.entries + 1)
        if not connection.execute(counted).rowcount:
            period = {"hash_key": usage.key.secret, "end_window": usage.end_window, "entries": 1}
            connection.execute(insert(periods), own | period)
        uses = usage.uses.view(np.uint8).data
        entry = {"window_number": windows.start, "checksum": zlib.crc32(uses), "uses": uses}
        connection.execute(
            insert(people), own | entry | {"candidates": "\n".join(usage.candidates)}
        )
