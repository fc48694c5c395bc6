"""What an operator does by hand after a loss. None of it reads the source or spends budget."""

from contextlib import closing
from datetime import UTC, datetime

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import InputError, RefusalError
from privconv_plugin.pipeline import guards, terms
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
    with open_stream(config, ledger_url, connections) as stream:
        journal = stream.journal
        if not journal.is_known():
            raise RefusalError(
                f"The ledger {journal.ledger.place} holds no release of {config.name}.",
                "Check --ledger or PRIVCONV_LEDGER, or start the stream with `privconv run`.",
            )
        guards.require_ledger_not_behind(config, journal, stream.sink)
        stop, doubt = journal.state().next_window, first_in_doubt(journal.state())
        first = min(_first_window_from(config, since), stop) if since else 0
        # A later run would rewrite points before `since`, which the sink may refuse.
        rewrite_from = None if since else doubt
        # Moving the mark, not keeping a copy, lets any later run finish an interrupted rebuild.
        journal.update(next_unpublished=first, publishing=False, rewrite_from=rewrite_from)
        with closing(Publisher(config, journal, stream.sink, stop, progress, since)) as publisher:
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
    with open_stream(config, ledger_url, connections) as stream:
        guards.require_ledger_not_behind(config, stream.journal, stream.sink)
        windows = range(stream.journal.state().next_window, _first_window_from(config, until))
        if windows and not dry_run:
            stream.journal.skip(windows, terms.meaning_of(config))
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
    with open_stream(config, ledger_url, connections) as stream:
        journal = stream.journal
        first = journal.state().next_window
        unrecorded = guards.unrecorded_release(config, journal, stream.sink)
        windows = range(first, _first_window_from(config, unrecorded[1]) if unrecorded else first)
        if windows and not dry_run:
            with journal.ledger.writing():
                journal.skip(windows, terms.meaning_of(config), terms.claim_of(config, windows))
                # The sink has newer revisions of what this ledger had left to write.
                journal.update(next_unpublished=windows.stop, publishing=False, rewrite_from=None)
    return windows
