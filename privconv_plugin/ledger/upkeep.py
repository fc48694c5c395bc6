"""Measuring and erasing one stream's part of the ledger. Its accounts always stay."""

from sqlalchemy import LargeBinary, Table, delete, func, select

from privconv_plugin.ledger import schema
from privconv_plugin.ledger.history import History, ours
from privconv_plugin.ledger.journal import Journal

_WINDOWS_AT_ONCE = 500


def stored_bytes(history: History) -> int:
    """Of noisy values, designs and secrets, without the database's own overhead."""
    return sum(
        history.rows(select(func.sum(func.length(column))).where(ours(table)))[0][0] or 0
        for table in schema.metadata.sorted_tables
        for column in table.columns
        if isinstance(column.type, LargeBinary)
    )


def bytes_before(history: History, window: int) -> int:
    table = schema.releases
    query = select(func.sum(func.length(table.c.ticks)))
    ((size,),) = history.rows(query.where(ours(table), table.c.window_number < window))
    return int(size or 0)


def seal(journal: Journal) -> None:
    """Erase the seeds. Should the stream go on after all, it does so in a new epoch."""
    with journal.ledger.writing():
        state = journal.state()
        if state.sealed_at != state.next_window:
            _erase(journal, schema.seeds)
            journal.update(sealed_at=state.next_window)


def retire(journal: Journal) -> None:
    with journal.ledger.writing():
        for table in schema.secret_tables():
            _erase(journal, table)
        journal.update(retired=True)


def _erase(journal: Journal, table: Table) -> None:
    if journal.change(delete(table).where(ours(table))):
        journal.ledger.scrub(table)


def drop_values(journal: Journal, before: int) -> None:
    """The mark moves first, and the values go in short transactions that let other streams in."""
    table, number = schema.releases, schema.releases.c.window_number
    journal.update(kept_from=before)
    ((oldest,),) = journal.rows(select(func.min(number)).where(ours(table)))
    for start in range(before if oldest is None else oldest, before, _WINDOWS_AT_ONCE):
        dropped = number < min(start + _WINDOWS_AT_ONCE, before)
        journal.change(delete(table).where(ours(table), dropped))
