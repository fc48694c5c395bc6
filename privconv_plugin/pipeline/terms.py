"""What a config commits a stream to: its meaning, its costs, its design and its claim on data."""

import json
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from privconv_plugin.config.locations import DISCOVER, Location
from privconv_plugin.config.privacy import Discovery, Protect, WindowBudget
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.text import fold
from privconv_plugin.durations import format_duration
from privconv_plugin.filters.base import Filter, FilterSpec
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.records import Claim, Epoch, Json
from privconv_plugin.mechanisms.design import Design, design_stream, design_window
from privconv_plugin.privacy.accounting import Cost, affordable_mu
from privconv_plugin.privacy.budget import Budget
from privconv_plugin.timeline import DAY, Timeline, format_time, to_nanoseconds


@dataclass(frozen=True)
class WindowCosts:
    """How a window's budget is spent."""

    total: Cost
    series: Cost
    selection: Cost | None


def window_costs(config: StreamConfig) -> WindowCosts:
    """Selection takes its share of δ for groups that only one unit has, and that share of μ²."""
    share = config.discovery.share if config.source.discovers else 0.0
    delta = share * config.budget.delta
    mu = affordable_mu(Budget(config.budget.epsilon, config.budget.delta - delta), config.noise)
    return WindowCosts(
        total=Cost(mu, delta, config.noise),
        series=Cost(mu * math.sqrt(1 - share), noise=config.noise),
        selection=Cost(mu * math.sqrt(share), delta) if share else None,
    )


def most_steps(timeline: Timeline) -> int:
    return timeline.step_counts(timeline.window)[1]


def build_filter(spec: FilterSpec, timeline: Timeline, is_stream: bool) -> Filter:
    built = spec.build(timeline)
    return built if is_stream else built.within(most_steps(timeline))


def design_for(config: StreamConfig) -> Design:
    timeline, is_stream = config.timeline, config.mechanism == "stream"
    filters = [(build_filter(spec, timeline, is_stream), spec.weight) for spec in config.filters]
    mu = window_costs(config).series.mu
    if is_stream:
        return design_stream(filters, timeline, mu, config.contribution)
    return design_window(filters, most_steps(timeline), mu, config.contribution, config.noise)


def meaning_of(config: StreamConfig) -> Json:
    """What a step's number and value mean. A stream keeps these for life."""
    source = config.source
    time_column = (source.time or "time").casefold()
    return {
        "start": format_time(config.start),
        "step": format_duration(config.step),
        "window": format_duration(config.window),
        "timezone": config.timezone,
        "source.measurement": source.measurement,
        "source.field": source.field,
        "source.time": None if time_column == "time" else time_column,
        "source.aggregate": source.aggregate,
        "source.where": {tag: sorted(source.where[tag]) for tag in sorted(source.where)},
    }


def settings_of(config: StreamConfig) -> Json:
    """What the design follows from. A change to these starts an epoch."""
    filters = sorted(config.filters, key=lambda spec: spec.name)
    return {
        "mechanism": config.mechanism,
        "noise": config.noise,
        "budget": {"epsilon": config.budget.epsilon, "delta": config.budget.delta},
        "protect": config.protect.model_dump(exclude_defaults=True),
        "clip": config.source.clip and list(config.source.clip),
        "discovery": config.discovery.model_dump() if config.source.discovers else None,
        "filters": [spec.model_dump(mode="json", exclude_defaults=True) for spec in filters],
    }


def as_released(config: StreamConfig, epoch: Epoch) -> StreamConfig:
    """The config with the privacy terms that an epoch was released under."""
    stored = epoch.settings
    # Only whether any tag is discovered bears on the terms.
    group_by = {"": DISCOVER} if stored["discovery"] else {}
    return config.model_copy(
        update={
            "mechanism": stored["mechanism"],
            "noise": stored["noise"],
            "budget": WindowBudget(**stored["budget"]),
            "protect": Protect(**stored["protect"]),
            "discovery": Discovery(**stored["discovery"] or {}),
            "source": config.source.model_copy(
                update={"clip": stored["clip"], "group_by": group_by}
            ),
        }
    )


def next_epoch(config: StreamConfig, history: History, window: int) -> tuple[Epoch, Design]:
    """The epoch that `window` would continue, or else a new one that has no windows yet.

    An epoch keeps its stored design, even if this version would find a different one.
    """
    epochs, settings = history.epochs(), settings_of(config)
    if epochs and epochs[-1].settings == settings and epochs[-1].windows.stop == window:
        return epochs[-1], history.design(epochs[-1])
    return Epoch(len(epochs) + 1, range(window, window), settings), design_for(config)


def database_of(location: Location) -> str:
    """The bucket, less any retention policy."""
    return (location.bucket or "").partition("/")[0]


def dataset_of(config: StreamConfig) -> str:
    """The events' home. One server has many URLs, so the server is not part of it."""
    source = config.source
    if source.path is not None:
        return json.dumps(["file", str(source.path.resolve())])
    return json.dumps(["influxdb", database_of(source), source.measurement])


def names_of(config: StreamConfig) -> Json:
    """The names that must exist in the source, beside those in the stream's meaning."""
    return {
        "dataset": dataset_of(config),
        "bucket": config.source.bucket,
        "tags": list(config.tags),
        "person": config.protect.person,
    }


def cap_of(config: StreamConfig) -> Budget | None:
    return config.budget.cap.as_budget() if config.budget.cap else None


def claim_of(config: StreamConfig, windows: range) -> Claim:
    timeline, person, unit = config.timeline, config.protect.person, config.contribution
    bounds = [unit.events, unit.per_group, unit.per_step]
    zone = "UTC" if config.window % DAY else config.timezone
    clock = config.start.astimezone(ZoneInfo(zone)).replace(tzinfo=UTC)
    phase = (clock - datetime(1970, 1, 1, tzinfo=UTC)) % config.window
    return Claim(
        stream=config.name,
        dataset=dataset_of(config),
        scope=config.source.scope,
        person=fold(person) if person and config.source.path else person,
        trusted_bounds=bounds if not person and unit.events > 1 else None,
        window_grid=f"{format_duration(config.window)}+{format_duration(phase)} {zone}",
        cost=window_costs(config).total,
        start=to_nanoseconds(timeline.window_start(windows.start)),
        end=to_nanoseconds(timeline.window_start(windows.stop)),
        cap=cap_of(config),
    )
