"""A config, turned once into what it commits its stream to."""

from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from privconv_plugin.accounts.claims import Claim, Scope
from privconv_plugin.accounts.datasets import home_of
from privconv_plugin.accounts.keys import Json, meaning_of
from privconv_plugin.accounts.terms import Terms
from privconv_plugin.config.locations import SourceConfig
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.text import fold
from privconv_plugin.durations import Months, divides, format_duration
from privconv_plugin.privacy.budget import Budget
from privconv_plugin.timeline import DAY, Timeline, to_nanoseconds


@dataclass(frozen=True)
class Stream:
    config: StreamConfig
    name: str
    timeline: Timeline
    meaning: Json
    terms: Terms
    cap: Budget | None

    @classmethod
    def of(cls, config: StreamConfig) -> "Stream":
        cap = config.budget.cap.as_budget() if config.budget.cap else None
        return cls(config, config.name, config.timeline, meaning_of(config), Terms.of(config), cap)

    @property
    def names(self) -> Json:
        """The names that must exist in the source, beside those in the stream's meaning."""
        return {
            "dataset": home_of(self.config.source),
            "bucket": self.config.source.bucket,
            "tags": list(self.config.tags),
            "person": self.terms.unit.identifier,
        }

    def claim(self, windows: range) -> Claim:
        """What releasing `windows` would spend."""
        return Claim(
            stream=self.name,
            scope=_events_in(self.config.source),
            unit=self.terms.unit.protected(),
            grid=_window_grid(self.timeline),
            cost=self.terms.costs.total,
            budget_delta=self.terms.budget.delta,
            start=to_nanoseconds(self.timeline.window_start(windows.start)),
            end=to_nanoseconds(self.timeline.window_start(windows.stop)),
            cap=self.cap,
        )


def _events_in(source: SourceConfig) -> Scope:
    """The conditions that choose events. An export's fields and results tell of the same ones."""
    retellings = ("field", "result") if source.field == "_value" else ("result",)
    return {
        tag: values
        for tag, values in source.scope.items()
        if tag != "_field" and not (source.path and fold(tag).lstrip("_") in retellings)
    }


def _window_grid(timeline: Timeline) -> str:
    """The same for two streams whose windows have the same edges."""
    zone = timeline.timezone if divides(DAY, timeline.window) else "UTC"
    clock = timeline.start.astimezone(ZoneInfo(zone)).replace(tzinfo=UTC)
    phase = (clock - datetime(1970, 1, 1, tzinfo=UTC)) % timeline.window
    if isinstance(timeline.window, Months):
        phase = Months((12 * clock.year + clock.month - 1) % timeline.window.count)
    return f"{format_duration(timeline.window)}+{format_duration(phase)} {zone}"
