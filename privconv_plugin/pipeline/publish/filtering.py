"""Running the filters of one channel over a batch of released windows.

Each window is filtered on its own, from the same inputs whenever it is done, so the result does not
depend on how windows are batched.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from privconv_plugin.arrays import Floats
from privconv_plugin.filters.base import Filter, Series
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.schema import BLOCK_ROWS
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.covariance import CircularCovariance
from privconv_plugin.pipeline.noisy import NoisyChannel
from privconv_plugin.pipeline.publish.rounding import round_stderr, round_values
from privconv_plugin.timeline import Timeline


@dataclass(frozen=True)
class Output:
    """One filter's values, a row per group. They are NaN at steps that it does not publish."""

    steps: range
    values: Floats
    stderr: Floats
    settled_until: int | None = None
    """The first step that a later window would revise, if the filter revises any."""

    def since(self, step: int) -> "Output":
        return self._cut(slice(max(step - self.steps.start, 0), None))

    def before(self, step: int) -> "Output":
        return self._cut(slice(max(step - self.steps.start, 0)))

    def _cut(self, kept: slice) -> "Output":
        values, stderr = self.values[:, kept], self.stderr[..., kept]
        return replace(self, steps=self.steps[kept], values=values, stderr=stderr)


@dataclass(frozen=True)
class Cohort:
    """What groups must share in a batch to have the same error bars."""

    windows: range
    origin: int
    tags: tuple[str, ...]
    ends: bool
    """Whether to include the points that another window would revise."""
    repeatable: bool = False
    """Whether a revised point's error bar must not depend on the batch, even in its last digit."""


def reach(filters: Mapping[str, Filter]) -> int:
    """How many steps before a batch can weigh on an output, revised ones included."""
    return max((filter_.memory + filter_.unsettled for filter_ in filters.values()), default=0)


def _columns(outer: range, inner: range) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


class StreamFiltering:
    """Filters that look back across windows."""

    def __init__(
        self,
        history: History,
        timeline: Timeline,
        channel: str,
        filters: Mapping[str, Filter],
        cohort: Cohort,
    ) -> None:
        self._filters, self._ends = filters, cohort.ends
        self._windows = timeline.each_window(cohort.windows)
        steps = self._steps = timeline.steps_of(cohort.windows)
        oldest = steps.start - reach(filters)
        self._noisy = NoisyChannel(history, timeline, channel, cohort.windows.stop, oldest)
        origin = self._origin = max(cohort.origin, self._noisy.origin)
        noise = self._noisy.covariance(range(origin, steps.stop), oldest)
        self._stderr = {
            name: round_stderr(
                self._variance_by_window(filter_)
                if cohort.repeatable and filter_.unsettled
                else filter_.variance(noise, steps, origin)
            )
            for name, filter_ in filters.items()
        }

    def _variance_by_window(self, filter_: Filter) -> Floats:
        steps, origin = filter_.outputs(self._steps, self._origin), self._origin
        variance = np.empty(len(steps))
        for window in self._windows:
            oldest = window.start - filter_.memory - filter_.unsettled
            noise = self._noisy.covariance(range(origin, window.stop), oldest)
            written = _columns(steps, filter_.outputs(window, origin))
            variance[written] = filter_.variance(noise, window, origin)
        return variance

    def outputs(self, rows: Sequence[int]) -> dict[str, Output]:
        memory = max(filter_.memory for filter_ in self._filters.values())
        inputs = range(max(self._steps.start - memory, self._origin), self._steps.stop)
        series = Series(self._noisy.values(rows, inputs), inputs.start, self._origin)
        outputs = {}
        for name, filter_ in self._filters.items():
            steps = filter_.outputs(self._steps, self._origin)
            values = np.empty((len(rows), len(steps)))
            for window in self._windows:
                if written := filter_.outputs(window, self._origin):
                    values[:, _columns(steps, written)] = filter_.apply(series, window)
            kept = len(steps) if self._ends else max(len(steps) - filter_.unsettled, 0)
            stderr = self._stderr[name][:kept]
            rounded = round_values(values[:, :kept], stderr)
            settled_until = steps.stop - filter_.unsettled if filter_.unsettled else None
            outputs[name] = Output(steps[:kept], rounded, stderr, settled_until)
        return outputs


class WindowFiltering:
    """Filters that see one window at a time."""

    def __init__(
        self,
        history: History,
        timeline: Timeline,
        channel: str,
        filters: Mapping[str, Filter],
        cohort: Cohort,
        noise: CircularNoise,
    ) -> None:
        self._history, self._channel, self._filters, self._noise = history, channel, filters, noise
        self._numbers = cohort.windows
        self._windows = timeline.each_window(cohort.windows)
        self._steps = timeline.steps_of(cohort.windows)
        self._stderr = {name: np.full(len(self._steps), np.nan) for name in filters}
        for window in self._windows:
            covariance = CircularCovariance(noise, window)
            for name, filter_ in filters.items():
                if written := filter_.outputs(window, window.start):
                    variance = filter_.variance(covariance, window, window.start)
                    self._stderr[name][_columns(self._steps, written)] = round_stderr(variance)

    def outputs(self, rows: Sequence[int]) -> dict[str, Output]:
        stored = self._history.ticks(self._channel, rows[0] // BLOCK_ROWS, self._numbers)
        offsets = np.array(rows) % BLOCK_ROWS
        values = {name: np.full((len(rows), len(self._steps)), np.nan) for name in self._filters}
        for ticks, window in zip(stored.values(), self._windows, strict=True):
            noisy = ticks[offsets] * self._noise.grid
            series = Series(noisy, window.stop - self._noise.size, window.start)
            for name, filter_ in self._filters.items():
                if written := filter_.outputs(window, window.start):
                    values[name][:, _columns(self._steps, written)] = filter_.apply(series, window)
        return {
            name: Output(self._steps, round_values(values[name], stderr), stderr)
            for name, stderr in self._stderr.items()
        }
