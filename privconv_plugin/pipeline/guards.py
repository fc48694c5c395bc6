"""The refusals that come before anything is read."""

from datetime import datetime

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.durations import format_duration
from privconv_plugin.errors import RefusalError
from privconv_plugin.ledger.claims import read_claims
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.records import Claim, StreamState
from privconv_plugin.pipeline.sharing import admit
from privconv_plugin.pipeline.terms import claim_of, database_of, meaning_of
from privconv_plugin.stores.base import Sink, StoreFacts
from privconv_plugin.timeline import format_time, from_nanoseconds, to_nanoseconds


def require_same_meaning(config: StreamConfig, state: StreamState) -> None:
    if state.meaning is None:
        return
    wanted = meaning_of(config)
    changed = [key for key, value in state.meaning.items() if wanted[key] != value]
    if not changed:
        return
    changes = "; ".join(
        f"{key} was {state.meaning[key]} and is now {wanted[key]}" for key in changed
    )
    remedy = (
        "Change it back. To go on with the new setting, use a new name and a `start` no earlier "
        "than the end of the last released window: `privconv status` shows it for the old config."
    )
    if changed == ["start"]:
        remedy = (
            "Change it back. Earlier windows cannot be added, because noise has been published "
            "for the time after them; to leave out later ones, use `privconv skip`."
        )
    raise RefusalError(f"The stream {config.name} has already released windows: {changes}.", remedy)


def _spent_until(history: History) -> int | None:
    claims = (claim for data in history.datasets() for claim in read_claims(history.ledger, data))
    return max((claim.end for claim in claims if claim.stream == history.name), default=None)


def unrecorded_release(
    config: StreamConfig, history: History, sink: Sink
) -> tuple[str, datetime] | None:
    """A stream whose releases the sink shows past this one's and past the ledger's, and how far.

    This stream comes first. Any other counts too, since it may be this one under another name.
    """
    ours = to_nanoseconds(config.timeline.window_start(history.state().next_window))
    ahead = {
        name: end
        for name, end in sink.released_until().items()
        if end > max(ours, _spent_until(History(history.ledger, name)) or ours)
    }
    if not ahead:
        return None
    name = config.name if config.name in ahead else max(ahead, key=ahead.__getitem__)
    return name, from_nanoseconds(ahead[name])


def require_ledger_not_behind(config: StreamConfig, history: History, sink: Sink) -> None:
    if not (unrecorded := unrecorded_release(config, history, sink)):
        return
    name, until = unrecorded
    remedy = "`privconv resume` goes on after the last published window."
    if name != config.name:
        remedy = f"run `privconv resume` on {name}, or on {config.name} if that is its new name."
    raise RefusalError(
        f"The sink of {config.name} shows releases up to {format_time(until)}, by {name}, that the "
        f"ledger {history.ledger.place} does not hold. Releasing them again would break the "
        "guarantee.",
        f"Point --ledger or PRIVCONV_LEDGER at the ledger that made them. If it is lost, {remedy}",
    )


def earliest_retained(
    config: StreamConfig, window: int, store: StoreFacts, now: datetime
) -> str | None:
    """If `window` is older than the store's retention, the start of the first one that is not."""
    timeline = config.timeline
    if store.retention is None or timeline.window_start(window) >= now - store.retention:
        return None
    return format_time(timeline.window_start(timeline.windows_ended_by(now - store.retention) + 1))


def require_within_retention(
    config: StreamConfig, state: StreamState, source: StoreFacts, now: datetime
) -> None:
    usable = earliest_retained(config, state.next_window, source, now)
    if not (usable and source.retention):
        return
    begins = format_time(config.timeline.window_start(state.next_window))
    remedy = f"The earliest usable start is {usable}: set `start` to that or later."
    if state.meaning is not None:
        remedy = f"Give up the lost span with `privconv skip CONFIG --until {usable}`, or later."
    raise RefusalError(
        f"The next window of {config.name} begins at {begins}, but the source keeps only "
        f"{format_duration(source.retention)}. Expired events would be released as zeros.",
        remedy,
    )


def require_budget(config: StreamConfig, history: History, windows: range) -> None:
    """Raise if other streams have spent what these windows' events can afford."""
    claim = claim_of(config, windows)
    claims = read_claims(history.ledger, claim.dataset)
    _require_same_edge(claim, history, windows.start)
    _require_same_time_column(config, claims, history)
    admit(claim, claims)


def _require_same_edge(claim: Claim, history: History, window: int) -> None:
    """New time-zone rules can move the edge between a released window and the next."""
    end = _spent_until(history)
    continues = any(epoch.windows.stop == window for epoch in history.epochs())
    if end is not None and (end > claim.start or (continues and end < claim.start)):
        released, wanted = (format_time(from_nanoseconds(time)) for time in (end, claim.start))
        raise RefusalError(
            f"The last window of {claim.stream} was released up to {released}, but this machine's "
            f"time-zone rules begin the next at {wanted}.",
            "Give every machine the same time-zone data. If the rules have changed, give up the "
            "next window with `privconv skip`.",
        )


def _require_same_time_column(config: StreamConfig, claims: list[Claim], history: History) -> None:
    """A row has a time in each time column, so spans of different columns are never disjoint."""
    column = meaning_of(config)["source.time"]
    for name in sorted({claim.stream for claim in claims}):
        theirs = (History(history.ledger, name).state().meaning or {}).get("source.time")
        if theirs != column:
            raise RefusalError(
                f"The stream {name} reads the same file by another time column, so {config.name} "
                "could spend on its rows again at another time.",
                f"Write `time: {theirs}` in `source`." if theirs else "Leave out `source.time`.",
            )


def cautions(config: StreamConfig) -> tuple[str, ...]:
    """What is allowed but probably unwise."""
    source, sink = config.source, config.sink
    found = []
    same_server = (source.url, source.connection) == (sink.url, sink.connection)
    if source.bucket and same_server and database_of(source) == database_of(sink):
        found.append(
            "The sink is in the same bucket as the raw events, so whoever may read the dashboards "
            "may read those too. Give the sink a bucket of its own."
        )
    if config.budget.epsilon > 10:
        found.append(f"ε = {config.budget.epsilon:g} protects very little. 1 is a usual choice.")
    return tuple(found)
