"""One stream, as one YAML file describes it."""

import itertools
from datetime import datetime, timedelta
from functools import cached_property
from typing import Literal

from pydantic import Field

from privconv_plugin.config.locations import SinkConfig, SourceConfig
from privconv_plugin.durations import Duration
from privconv_plugin.filters import AnyFilterSpec
from privconv_plugin.privacy.accounting import NoiseKind
from privconv_plugin.privacy.budget import Budget
from privconv_plugin.privacy.contribution import Contribution
from privconv_plugin.settings import Settings
from privconv_plugin.timeline import Timeline

Group = tuple[str, ...]
"""One value for each `group_by` tag, in the order of `StreamConfig.tags`."""


class BudgetConfig(Settings):
    """The privacy parameters."""

    epsilon: float
    """ε. Smaller is more private and noisier."""
    delta: float
    """δ. Keep it far below one in the number of people."""

    def as_budget(self) -> Budget:
        return Budget(self.epsilon, self.delta)


class WindowBudget(BudgetConfig):
    """What protects each unit of a window against everything that the stream ever publishes."""

    cap: BudgetConfig | None = None
    """The most that all streams over the same events may cost together."""


class Protect(Settings):
    """The unit of privacy. Default: one event."""

    person: str | None = None
    """The tag, field or column that names the person behind an event."""
    max_events: int | None = Field(default=None, ge=1)
    """With `person`: how many of a person's events count per window. It is enforced."""
    events: int | None = Field(default=None, ge=1)
    """Without `person`: a bound per window that is kept upstream. It is trusted, not enforced."""
    max_per_group: int | None = Field(default=None, ge=1)
    """How many of those events may be in one group."""
    max_per_step: int | None = Field(default=None, ge=1)
    """How many of those events may be in one step of one group."""


class Discovery(Settings):
    """How `discover` selects groups."""

    share: float = Field(default=0.2, gt=0, lt=1)
    """The share of the window's budget that selection spends."""
    max_groups: int = Field(default=1, ge=1)
    """With `protect.person`: how many groups one person helps to select per window."""


class StreamConfig(Settings):
    """A privconv stream."""

    name: str
    """The stream's name in the ledger. Its DAG is `privconv_<name>`."""
    start: datetime
    """The start of the first window. Without an offset it is read in `timezone`."""
    end: datetime | None = None
    """No window that ends later is released. Default: the stream is endless."""
    timezone: str = "UTC"
    """An IANA zone. Windows of whole days then follow its clock."""
    step: Duration
    """The time between two points. A point is stamped with the start of its step."""
    window: Duration
    """How much is released at once: a whole number of steps."""
    lateness: Duration = timedelta(0)
    """How long after its end a window is read. Later events are never counted."""
    budget: WindowBudget
    protect: Protect = Protect()
    discovery: Discovery = Discovery()
    mechanism: Literal["stream", "window"] = "stream"
    """`stream` continues filters and noise across windows. `window` releases each on its own."""
    noise: NoiseKind = "gaussian"
    """The noise's distribution. `laplace` needs `mechanism: window`."""
    source: SourceConfig
    sink: SinkConfig
    filters: tuple[AnyFilterSpec, ...] = Field(min_length=1)
    """The series to publish."""

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.start, self.step, self.window, self.timezone)

    @property
    def tags(self) -> tuple[str, ...]:
        """The `group_by` tags, sorted."""
        return tuple(sorted(self.source.group_by))

    @property
    def declared_groups(self) -> list[Group]:
        """Every combination of the declared values, then `other`. None where tags are discovered."""
        if self.source.discovers:
            return []
        groups = list(itertools.product(*(self.source.group_by[tag] for tag in self.tags)))
        if self.source.other is not None:
            groups.append((self.source.other,) * len(self.tags))
        return groups

    @property
    def contribution(self) -> Contribution:
        events = self.protect.max_events or self.protect.events or 1
        per_group = min(self.protect.max_per_group or events, events)
        per_step = min(self.protect.max_per_step or per_group, per_group)
        size = max(map(abs, self.source.clip)) if self.source.clip else 1.0
        return Contribution(events, per_group, per_step, size)

    def windows_due(self, now: datetime, until: datetime | None = None) -> int:
        """How many windows, from the first, may have been released by `now`."""
        limits = [now - self.lateness, until, self.end]
        return self.timeline.windows_ended_by(min(limit for limit in limits if limit is not None))
