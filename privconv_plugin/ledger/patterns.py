"""The newest day's learnt patterns, which spare each run from reading weeks of releases.

They follow from released values alone. One that is missing, old or damaged is learnt again.
"""

import zlib

from sqlalchemy import delete, insert, select

from privconv_plugin.ledger import schema
from privconv_plugin.ledger.history import OUR_ID, History, our_rows, ours
from privconv_plugin.ledger.journal import Journal

_TABLE = schema.patterns


def _checksum(block: int, day: int, method: int, pattern: bytes) -> int:
    return zlib.crc32(pattern, zlib.crc32(f"{block},{day},{method}".encode()))


def read_pattern(history: History, block: int, day: int, method: int) -> bytes | None:
    for row in history.rows(our_rows(_TABLE, _TABLE.c.block == block, _TABLE.c.day == day)):
        if row.checksum == _checksum(block, day, method, row.pattern):
            return bytes(row.pattern)
    return None


def keep_pattern(journal: Journal, block: int, day: int, method: int, pattern: bytes) -> None:
    """In place of the block's last one, unless that is of a later day."""
    own = ours(_TABLE) & (_TABLE.c.block == block)
    with journal.ledger.writing() as connection:
        journal.change(delete(_TABLE).where(own, _TABLE.c.day <= day))
        if not journal.rows(select(_TABLE.c.day).where(own)):
            key = {"stream_id": journal.rows(OUR_ID)[0].id, "block": block, "day": day}
            checksum = _checksum(block, day, method, pattern)
            connection.execute(insert(_TABLE), key | {"checksum": checksum, "pattern": pattern})
