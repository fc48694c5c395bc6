"""Taking hold of a stream: its lock, its part of the ledger and its sink."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.ledger.database import open_ledger
from privconv_plugin.ledger.journal import Journal
from privconv_plugin.pipeline.guards import require_same_meaning
from privconv_plugin.stores.base import ConnectionLookup, Sink, StoreFacts
from privconv_plugin.stores.opening import open_sink


@dataclass(frozen=True)
class OpenStream:
    journal: Journal
    sink: Sink
    sink_facts: StoreFacts


@contextmanager
def open_stream(
    config: StreamConfig, ledger_url: str | None, connections: ConnectionLookup | None
) -> Iterator[OpenStream]:
    with open_ledger(ledger_url) as ledger:
        ledger.lock(config.name)
        journal = Journal(ledger, config.name)
        require_same_meaning(config, journal.state())
        with closing(open_sink(config, connections)) as sink:
            yield OpenStream(journal, sink, sink.connect())
