"""What an operator does by hand after a loss. None of it reads the source or spends budget."""

from contextlib import closing
from datetime import UTC, datetime

from privconv_plugin.accounts.stream import Stream
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import InputError, RefusalError
from privconv_plugin.ledger.claims import add_marks
from privconv_plugin.pipeline import guards
from privconv_plugin.pipeline.account import find_marks
from privconv_plugin.pipeline.opened import open_stream
from privconv_plugin.pipeline.publish.publisher import Progress, Publisher, first_in_doubt
from privconv_plugin.stores.base import ConnectionLookup
from privconv_plugin.timeline import format_time


def _first_window_from(config: StreamConfig, moment: datetime) -> int:
    window = config.timeline.windows_ended_by(moment)
    return window + (config.timeline.window_start(window) < moment)


def republish(
    config: StreamConfig,
    ledger_url: str | None = None,
    since: datetime | None = None,
    connections: ConnectionLookup | None = None,
    progress: Progress | None = None,
) -> int:
    """Write the released windows from `since` on to the sink again, and return how many."""
    stream = Stream.of(config)
    with open_stream(stream, ledger_url, connections) as opened:
        journal = opened.journal
        if not journal.is_known():
            raise RefusalError(
                f"The ledger {journal.ledger.place} holds no release of {config.name}.",
                "Check --ledger or PRIVCONV_LEDGER, or start the stream with `privconv run`.",
            )
        guards.require_ledger_not_behind(config, journal, opened.sink)
        stop, doubt = journal.state().next_window, first_in_doubt(journal.state())
        first = min(_first_window_from(config, since), stop) if since else 0
        # A later run would rewrite points before `since`, which the sink may refuse.
        rewrite_from = None if since else doubt
        # Moving the mark, not keeping a copy, lets any later run finish an interrupted rebuild.
        journal.update(next_unpublished=first, publishing=False, rewrite_from=rewrite_from)
        with closing(Publisher(config, journal, opened.sink, stop, progress, since)) as publisher:
            publisher.publish(stop)
            publisher.finish()
    return publisher.published


def skip(
    config: StreamConfig,
    until: datetime,
    ledger_url: str | None = None,
    connections: ConnectionLookup | None = None,
    dry_run: bool = False,
) -> range:
    """Give up the unreleased windows that begin before `until`, and return them."""
    if until > datetime.now(UTC):
        raise InputError(
            f"{format_time(until)} is in the future.", "Skip only time that has passed."
        )
    stream = Stream.of(config)
    with open_stream(stream, ledger_url, connections) as opened:
        guards.require_ledger_not_behind(config, opened.journal, opened.sink)
        windows = range(opened.journal.state().next_window, _first_window_from(config, until))
        if windows and not dry_run:
            opened.journal.skip(windows, stream.meaning)
    return windows


def resume(
    config: StreamConfig,
    ledger_url: str | None = None,
    connections: ConnectionLookup | None = None,
    dry_run: bool = False,
) -> range:
    """Move a ledger that is behind its sink past the last published window.

    Returns the windows passed over. They count as spent, at the config's budget.
    """
    stream = Stream.of(config)
    with open_stream(stream, ledger_url, connections) as opened:
        journal = opened.journal
        first = journal.state().next_window
        unrecorded = guards.unrecorded_release(config, journal, opened.sink)
        windows = range(first, _first_window_from(config, unrecorded[1]) if unrecorded else first)
        if windows and not dry_run:
            with journal.ledger.writing():
                journal.skip(windows, stream.meaning, [stream.claim(windows)])
                add_marks(journal.ledger, stream.name, find_marks(stream, journal))
                # The sink has newer revisions of what this ledger had left to write.
                journal.update(next_unpublished=windows.stop, publishing=False, rewrite_from=None)
    return windows
