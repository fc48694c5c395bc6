"""Moving a whole ledger, so that at no moment can two of them release.

1. One transaction fills the target, reads it back, and fences it as unfinished.
2. One transaction fences the original and erases its secrets. No writer got in since step 1 began.
3. The target's fence is lifted.

After a crash before step 2 the original goes on. After a later one, neither does until the copy is
asked for again, which then takes step 3 alone.
"""

import hashlib
import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from sqlalchemy import Connection, Row, Table, delete, insert, select

from privconv_plugin.errors import InputError, RefusalError, TransientError
from privconv_plugin.ledger import schema
from privconv_plugin.ledger.database import Ledger, ledger_exists, open_ledger
from privconv_plugin.ledger.fence import Fence, read_fence, set_fence
from privconv_plugin.ledger.names import stream_names

_ROWS_AT_ONCE = 200
_TABLES = [table for table in schema.metadata.sorted_tables if table is not schema.fence]


def copy_ledger(url: str | None, target_url: str, dry_run: bool = False) -> list[str]:
    """Returns the names of the streams that move, which is none if they already have."""
    with ExitStack() as held:
        source = held.enter_context(open_ledger(url, as_found=True))
        source.migrate()
        names = stream_names(source)
        if not names:
            raise InputError(
                f"The ledger {source.place} holds no stream.", "Check --ledger or PRIVCONV_LEDGER."
            )
        for name in () if dry_run else names:
            source.lock(name)
        moved = _fence_of(source)
        if moved and (moved.incoming or not ledger_exists(target_url)):
            raise moved.refusal(source.place)
        if dry_run and not ledger_exists(target_url):
            return names
        target = held.enter_context(open_ledger(target_url, as_found=True))
        if moved:
            return names if _finish(source, target, moved, dry_run) else []
        if not target.is_blank():
            target.migrate()
            _require_room(source, target)
        if not dry_run:
            target.migrate()
            _finish(source, target, _move(source, target), dry_run)
        return names


def _fence_of(ledger: Ledger) -> Fence | None:
    with ledger.reading() as connection:
        return read_fence(connection)


def _require_room(source: Ledger, target: Ledger) -> None:
    """What an earlier copy between the same two left behind may be replaced."""
    fence = _fence_of(target)
    if stream_names(target) and not (fence and fence.other_place == source.place):
        raise RefusalError(
            f"The ledger {target.place} already holds streams, and ledgers cannot be merged.",
            "Copy to a new file or an empty database.",
        )


def _move(source: Ledger, target: Ledger) -> Fence:
    token = secrets.token_hex(16)
    with source.writing() as original:
        if fence := read_fence(original):
            raise fence.refusal(source.place)
        with target.writing() as copy:
            _require_room(source, target)
            for table in reversed(_TABLES):
                copy.execute(delete(table))
            for table in _TABLES:
                if _copy_table(original, copy, table) != sum(map(_digest, _parts(copy, table))):
                    raise TransientError(
                        f"{table.name} reads back differently from {target.place}.",
                        f"Nothing was changed, and {source.place} is still in use.",
                    )
                target.backend.continue_numbering(copy, table)
            set_fence(copy, Fence(token, True, source.place))
        fence = Fence(token, False, target.place)
        set_fence(original, fence)
        for table in schema.secret_tables():
            original.execute(delete(table))
    return fence


def _finish(source: Ledger, target: Ledger, moved: Fence, dry_run: bool) -> bool:
    """Whether there was anything left to do."""
    if not target.is_blank():
        with target.writing() as connection:
            fence = read_fence(connection)
            if fence and fence.incoming and fence.token == moved.token:
                set_fence(connection, fence if dry_run else None)
                return True
            if not fence and moved.other_place == target.place and stream_names(target):
                return False
    raise moved.refusal(source.place)


def _copy_table(original: Connection, copy: Connection, table: Table) -> int:
    total = 0
    for rows in _parts(original, table):
        copy.execute(insert(table), [row._asdict() for row in rows])
        total += _digest(rows)
    return total


def _parts(connection: Connection, table: Table) -> Iterator[Sequence[Row[Any]]]:
    query = select(table).execution_options(yield_per=_ROWS_AT_ONCE)
    with connection.execute(query) as result:
        yield from result.partitions()


def _digest(rows: Sequence[Row[Any]]) -> int:
    """A sum, since the two databases may order rows differently."""
    total = 0
    for row in rows:
        cells = [hashlib.sha256(cell).digest() if isinstance(cell, bytes) else cell for cell in row]
        total += int.from_bytes(hashlib.sha256(ascii(cells).encode()).digest())
    return total
