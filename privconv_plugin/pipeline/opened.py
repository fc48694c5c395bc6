"""Taking hold of a stream: its lock, its part of the ledger and its sink."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from privconv_plugin.accounts.admission import require_same_meaning
from privconv_plugin.accounts.stream import Stream
from privconv_plugin.ledger.database import KeptLedger, open_ledger
from privconv_plugin.ledger.journal import Journal
from privconv_plugin.stores.base import ConnectionLookup, Sink, StoreFacts
from privconv_plugin.stores.opening import open_sink


@dataclass(frozen=True)
class OpenStream:
    journal: Journal
    sink: Sink
    sink_facts: StoreFacts


@contextmanager
def open_stream(
    stream: Stream, where: str | KeptLedger | None, connections: ConnectionLookup | None
) -> Iterator[OpenStream]:
    with where.turn() if isinstance(where, KeptLedger) else open_ledger(where) as ledger:
        ledger.lock(stream.name)
        journal = Journal(ledger, stream.name)
        require_same_meaning(stream.name, journal.state().meaning, stream.meaning)
        with closing(open_sink(stream.config, connections)) as sink:
            yield OpenStream(journal, sink, sink.connect())
