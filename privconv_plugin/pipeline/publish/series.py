"""The filters' values and standard errors, computed from the ledger alone."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.filters.base import Filter, FilterSpec
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.records import Epoch, Member
from privconv_plugin.ledger.schema import BLOCK_ROWS
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.stream_noise import StreamNoise
from privconv_plugin.pipeline.batches import next_batch
from privconv_plugin.pipeline.publish.filtering import (
    Cohort,
    Output,
    StreamFiltering,
    WindowFiltering,
    reach,
)

_VALUES_IN_MEMORY = 1 << 23


@dataclass(frozen=True)
class Piece:
    """The outputs, by filter name, of some groups with the same tag keys."""

    members: Sequence[Member]
    outputs: dict[str, Output]


class ReleasedSeries:
    """The config's filters over a stream's released windows.

    A window keeps the settings that a filter had when it was released. A filter that is newer than
    the window is applied as the config has it, if the release has its channel.
    """

    def __init__(self, config: StreamConfig, history: History, repeatable: bool = False) -> None:
        self._repeatable = repeatable
        self._config, self._history, self._timeline = config, history, config.timeline
        self._filters: dict[int, dict[str, Filter]] = {}
        self._first_steps_by_epoch: dict[int, dict[str, int]] = {}

    def batches(self, windows: range) -> Iterator[tuple[Epoch, range]]:
        """The released ones among `windows`, in runs of bounded size that stay within an epoch."""
        groups = len(self._history.members(windows.start))
        for epoch in self._history.epochs():
            left = range(
                max(windows.start, epoch.windows.start), min(windows.stop, epoch.windows.stop)
            )
            while left:
                batch = next_batch(left, self._timeline, groups)
                yield epoch, batch
                left = left[len(batch) :]

    def filters(self, epoch: Epoch) -> dict[str, Filter]:
        if epoch.number not in self._filters:
            stored = _stored_specs(epoch)
            filters = self._filters[epoch.number] = {}
            for spec in self._config.filters:
                own = stored.get(spec.name, spec)
                try:
                    built = epoch.terms.build(own, self._timeline)
                except ValueError:
                    continue  # Newer than the epoch, and too long for its self-contained windows.
                if built.channel in self._history.design(epoch):
                    filters[spec.name] = built
        return self._filters[epoch.number]

    def _first_steps(self, epoch: Epoch) -> dict[str, int]:
        """For each filter, the step after those published under its name with other settings."""
        if epoch.number in self._first_steps_by_epoch:
            return self._first_steps_by_epoch[epoch.number]
        specs = {spec.name: spec for spec in self._config.filters} | _stored_specs(epoch)
        first_steps = self._first_steps_by_epoch[epoch.number] = dict.fromkeys(specs, 0)
        for earlier in self._history.epochs()[: epoch.number - 1]:
            steps = self._timeline.steps_of(earlier.windows)
            for name, old in _stored_specs(earlier).items():
                if name in specs and not old.gives_the_values_of(specs[name]):
                    first_steps[name] = old.build(self._timeline).outputs(steps, 0).stop
        return first_steps

    def pieces(
        self,
        epoch: Epoch,
        windows: range,
        more_follows: bool = False,
        wanted: Callable[[Member], bool] | None = None,
    ) -> Iterator[Piece]:
        """What one of `batches` publishes, for the `wanted` groups.

        With `more_follows`, the points that the epoch's next window would revise are left out.
        """
        filters, first_steps = self.filters(epoch), self._first_steps(epoch)
        steps = self._timeline.steps_of(windows)
        rows_at_once = max(1, _VALUES_IN_MEMORY // (reach(filters) + len(steps)))
        long_ago = self._long_ago(windows, steps.start - reach(filters))
        cohorts = defaultdict(list)
        for member in filter(wanted, self._history.members(windows.start)):
            if own := member.among(windows):
                origin = max(self._timeline.first_step(member.first_window), long_ago)
                ends = not more_follows or own.stop == member.end_window
                cohorts[Cohort(own, origin, tuple(member.tags), ends, self._repeatable)].append(
                    member
                )
        for cohort, members in cohorts.items():
            filterings = list(self._filterings(epoch, cohort))
            for chunk in _chunks(members, rows_at_once):
                outputs: dict[str, Output] = {}
                for filtering in filterings:
                    outputs |= filtering.outputs([member.row for member in chunk])
                own_steps = ((name, outputs[name].since(first_steps[name])) for name in filters)
                yield Piece(chunk, {name: output for name, output in own_steps if output.steps})

    def _long_ago(self, windows: range, oldest: int) -> int:
        """A step so early that a group which began by then has steady error bars from `oldest`."""
        first = self._timeline.window_of(oldest)
        lengths = [
            len(noise.taps)
            for epoch in self._history.epochs()
            if epoch.windows.stop > first and epoch.windows.start < windows.stop
            for noise in self._history.design(epoch).values()
            if isinstance(noise, StreamNoise)
        ]
        return oldest - max(lengths, default=0)

    def _filterings(
        self, epoch: Epoch, cohort: Cohort
    ) -> Iterator[StreamFiltering | WindowFiltering]:
        filters = self.filters(epoch)
        for channel, noise in self._history.design(epoch).items():
            own = {name: filter_ for name, filter_ in filters.items() if filter_.channel == channel}
            if own and isinstance(noise, StreamNoise):
                yield StreamFiltering(self._history, self._timeline, channel, own, cohort)
            elif own and isinstance(noise, CircularNoise):
                yield WindowFiltering(self._history, self._timeline, channel, own, cohort, noise)


def _stored_specs(epoch: Epoch) -> dict[str, FilterSpec]:
    return {spec.name: spec for spec in epoch.terms.filters}


def _chunks(members: Sequence[Member], size: int) -> Iterator[list[Member]]:
    """Runs of at most `size` members from one block."""
    chunk: list[Member] = []
    for member in members:
        if chunk and (len(chunk) == size or member.row // BLOCK_ROWS != chunk[0].row // BLOCK_ROWS):
            yield chunk
            chunk = []
        chunk.append(member)
    yield chunk
