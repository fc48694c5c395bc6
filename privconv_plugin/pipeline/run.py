"""The main job, which the command line and Airflow share."""

from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime

from privconv_plugin.accounts.stream import Stream
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.pipeline import account, guards
from privconv_plugin.pipeline.opened import OpenStream, open_stream
from privconv_plugin.pipeline.publish.publisher import Progress, Publisher
from privconv_plugin.pipeline.release.commit import release_windows
from privconv_plugin.stores.base import ConnectionLookup
from privconv_plugin.stores.opening import open_source


@dataclass(frozen=True)
class RunResult:
    released: int
    published: int
    released_until: datetime | None
    """The end of the stream's latest window, from this run or an earlier one."""
    warnings: tuple[str, ...] = ()


def run_stream(
    config: StreamConfig,
    *,
    ledger_url: str | None = None,
    until: datetime | None = None,
    connections: ConnectionLookup | None = None,
    progress: Progress | None = None,
) -> RunResult:
    """Release and publish every due window that ends by `until`. Running it again is safe."""
    stream = Stream.of(config)
    with open_stream(stream, ledger_url, connections) as opened:
        journal = opened.journal
        guards.require_ledger_not_behind(config, journal, opened.sink)
        account.note_standing(stream, journal)
        first = journal.state().next_window
        due = range(first, max(first, config.windows_due(datetime.now(UTC), until)))
        warnings: tuple[str, ...] = ()
        with closing(Publisher(config, journal, opened.sink, due.stop, progress)) as publisher:
            # What is already spent is published first, whatever state the source is in.
            publisher.publish(first)
            publisher.wait()
            if due:
                warnings = _release(stream, opened, publisher, due, connections)
            publisher.finish()
    return RunResult(
        released=len(due),
        published=publisher.published,
        released_until=config.timeline.window_start(due.stop) if due.stop else None,
        warnings=warnings,
    )


def _release(
    stream: Stream,
    opened: OpenStream,
    publisher: Publisher,
    due: range,
    connections: ConnectionLookup | None,
) -> tuple[str, ...]:
    config, journal, state = stream.config, opened.journal, opened.journal.state()
    account.require_budget(stream, journal, due)
    with closing(open_source(config, connections)) as source:
        facts = source.connect()
        account.read_as_before(stream, journal, source)
        guards.require_within_retention(config, state, facts, datetime.now(UTC))
        # Once the names have been seen, their absence means a quiet window and not a typo.
        if state.checked_names != stream.names:
            source.check_names()
            opened.sink.check_writable()
        with closing(release_windows(stream, journal, source, due)) as batches:
            for batch in batches:
                publisher.publish(batch.stop, continues=batch.stop < due.stop)
    return facts.warnings + opened.sink_facts.warnings + guards.cautions(config)
