"""The names that streams have, and those that they had."""

from sqlalchemy import delete, insert, select, update

from privconv_plugin.ledger import schema
from privconv_plugin.ledger.database import Ledger


def stream_names(ledger: Ledger) -> list[str]:
    """In the order in which their locks are taken."""
    with ledger.reading() as connection:
        return sorted(connection.scalars(select(schema.streams.c.name)))


def former_names(ledger: Ledger) -> dict[str, str]:
    """For each, the stream's present name."""
    former, streams = schema.former_names, schema.streams
    with ledger.reading() as connection:
        rows = connection.execute(select(former.c.name, streams.c.name).join(streams))
        return {row[0]: row[1] for row in rows}


def change_name(ledger: Ledger, old: str, new: str) -> None:
    former, streams = schema.former_names, schema.streams
    with ledger.writing() as connection:
        stream_id = connection.scalar(select(streams.c.id).where(streams.c.name == old))
        connection.execute(update(streams).where(streams.c.id == stream_id).values(name=new))
        connection.execute(delete(former).where(former.c.name == new))
        connection.execute(insert(former).values(stream_id=stream_id, name=old))
