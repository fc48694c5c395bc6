"""Where a stream stands and what it has spent, from the ledger alone."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.ledger.claims import read_claims
from privconv_plugin.ledger.database import ledger_exists, open_ledger
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.location import describe_url, resolve_url
from privconv_plugin.ledger.records import Epoch
from privconv_plugin.operations.changes import pending_changes
from privconv_plugin.pipeline import terms
from privconv_plugin.pipeline.guarantee import describe_unit
from privconv_plugin.pipeline.guards import require_same_meaning
from privconv_plugin.pipeline.horizons import Horizon, horizons
from privconv_plugin.pipeline.sharing import Overlap, overlaps
from privconv_plugin.timeline import format_time, from_nanoseconds


@dataclass(frozen=True)
class Spent:
    """What each window from `start` to `end` has cost, over all the streams that share it."""

    start: str
    end: str
    epsilon: float
    delta: float
    streams: list[str]


@dataclass(frozen=True)
class Status:
    stream: str
    ledger: str
    unit: str
    released: int = 0
    published: int = 0
    skipped: int = 0
    due: int = 0
    released_until: str | None = None
    groups: int = 0
    epochs: int = 0
    spent: tuple[Spent, ...] = ()
    horizons: tuple[Horizon, ...] = ()
    """Under the design of the latest release."""
    changes: tuple[str, ...] = ()


def stream_status(config: StreamConfig, ledger_url: str | None = None) -> Status:
    due = config.windows_due(datetime.now(UTC))
    fresh = Status(
        config.name, describe_url(resolve_url(ledger_url)), describe_unit(config), due=due
    )
    if not ledger_exists(ledger_url):
        return fresh
    with open_ledger(ledger_url) as ledger:
        history = History(ledger, config.name)
        state, epochs = history.state(), history.epochs()
        require_same_meaning(config, state)
        if not state.next_window:
            return fresh
        released = sum(len(epoch.windows) for epoch in epochs)
        unpublished = sum(
            len(range(max(epoch.windows.start, state.next_unpublished), epoch.windows.stop))
            for epoch in epochs
        )
        latest = terms.as_released(config, epochs[-1]) if epochs else config
        selection = terms.window_costs(latest).selection
        return replace(
            fresh,
            unit=describe_unit(latest),
            released=released,
            published=released - unpublished,
            skipped=state.next_window - released,
            due=max(due - state.next_window, 0),
            released_until=format_time(config.timeline.window_start(state.next_window)),
            groups=len(history.members(state.next_window)),
            epochs=len(epochs),
            spent=_spent(config, history, epochs),
            horizons=tuple(
                horizons(latest, history.design(epochs[-1]), selection) if epochs else ()
            ),
            changes=tuple(pending_changes(config, history)),
        )


def _spent(config: StreamConfig, history: History, epochs: list[Epoch]) -> tuple[Spent, ...]:
    worst: dict[tuple[int, int], Overlap] = {}
    for dataset in history.datasets():
        claims = read_claims(history.ledger, dataset)
        for own in (claim for claim in claims if claim.stream == config.name):
            for overlap in overlaps(own, claims):
                known = worst.setdefault((overlap.start, overlap.end), overlap)
                if overlap.cost.mu > known.cost.mu:
                    worst[overlap.start, overlap.end] = overlap
    spent: list[Spent] = []
    for (start, end), overlap in sorted(worst.items()):
        window = config.timeline.windows_ended_by(from_nanoseconds(start))
        budgets = (epoch.settings["budget"] for epoch in epochs if window in epoch.windows)
        delta = next(budgets, {"delta": config.budget.delta})["delta"]
        if (cap := overlap.claims[0].cap) and len(overlap.claims) > 1:
            delta = cap.delta
        entry = Spent(
            start=format_time(from_nanoseconds(start)),
            end=format_time(from_nanoseconds(end)),
            epsilon=float(f"{overlap.cost.epsilon(delta):.6g}"),
            delta=delta,
            streams=[claim.stream for claim in overlap.claims],
        )
        if spent and replace(spent[-1], start=spent[-1].end, end=entry.end) == entry:
            entry = replace(entry, start=spent.pop().start)
        spent.append(entry)
    return tuple(spent)
