"""The newest day's learnt patterns, which spare each run from reading weeks of releases.

They follow from released values alone. One that is missing, old or damaged is learnt again.
"""

import zlib

from sqlalchemy import delete, insert, select

from privconv_plugin.ledger import schema
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.journal import Journal

_TABLE = schema.patterns


def _checksum(block: int, day: int, method: int, pattern: bytes) -> int:
    return zlib.crc32(pattern, zlib.crc32(f"{block},{day},{method}".encode()))


def read_pattern(history: History, block: int, day: int, method: int) -> bytes | None:
    query = select(_TABLE).where(history.owns(_TABLE), _TABLE.c.block == block, _TABLE.c.day == day)
    with history.ledger.reading() as connection:
        row = connection.execute(query).first()
    if row is None or row.checksum != _checksum(block, day, method, row.pattern):
        return None
    return bytes(row.pattern)


def keep_pattern(journal: Journal, block: int, day: int, method: int, pattern: bytes) -> None:
    """In place of the block's last one, unless that is of a later day."""
    own = journal.owns(_TABLE) & (_TABLE.c.block == block)
    stream = select(schema.streams.c.id).where(schema.streams.c.name == journal.name)
    with journal.ledger.writing() as connection:
        connection.execute(delete(_TABLE).where(own, _TABLE.c.day <= day))
        if connection.scalar(select(_TABLE.c.day).where(own)) is None:
            checksum = _checksum(block, day, method, pattern)
            row = {"block": block, "day": day, "checksum": checksum, "pattern": pattern}
            connection.execute(insert(_TABLE).values(stream_id=stream.scalar_subquery(), **row))
