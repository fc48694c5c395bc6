"""Releasing two neighbouring inputs many times, and attacking what comes out."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from privconv_plugin.arrays import Floats
from privconv_plugin.audit.evidence import Attack, Views, attack
from privconv_plugin.audit.likelihood import Ratio, circular_ratio, stream_ratio
from privconv_plugin.filters.base import COUNTS
from privconv_plugin.filters.volatility import average_span, noisy_average
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.design import Design
from privconv_plugin.mechanisms.release import Release, Rows, history_needed
from privconv_plugin.privacy.randomness import Seed
from privconv_plugin.timeline import Timeline

_POINTS_AT_ONCE = 1_000_000
_TRAINING_TRIALS = 1_000
_NEARBY = range(-8, 24)


@dataclass(frozen=True)
class Piece:
    """Windows whose noise follows one design and, as designed, is independent of all others."""

    design: Design
    windows: range


@dataclass(frozen=True, eq=False)
class Experiment:
    """Two runs of a stream, of which the second begins at window `cut`.

    The inputs differ by `change`, a row per group, from `step` on. A trial is those groups' rows in
    a release, so that one call holds many trials. With `bystanders`, it also has two untouched
    groups: the next row, and the same row of another call that shares the seeds. The tests see
    only `channels`, if any are named.
    """

    timeline: Timeline
    pieces: tuple[Piece, ...]
    cut: int
    change: Floats
    step: int
    bystanders: bool = False
    channels: Collection[str] = ()

    @property
    def points_per_trial(self) -> int:
        widths = (self._width(piece, name) for piece in self.pieces for name in piece.design)
        return (len(self.change) + 2 * self.bystanders) * sum(widths)

    def attack(self, trials: int) -> list[Attack]:
        return attack(self._views(_TRAINING_TRIALS), self._views(trials))

    def _views(self, trials: int) -> Iterator[Views]:
        """In batches. The first test trusts the design; the others learn what the noise is."""
        batch, touched = max(1, _POINTS_AT_ONCE // (2 * self.points_per_trial)), len(self.change)
        for done in range(0, trials, batch):
            count = min(batch, trials - done)
            seeds = {window: Seed.fresh() for window in range(self.pieces[-1].windows.stop)}
            pairs = np.zeros((count, 2, touched + self.bystanders, len(self._baseline)))
            pairs[:, 0, :touched, self.step : self.step + self.change.shape[1]] = self.change
            inputs = pairs.reshape(2 * count, *pairs.shape[2:])
            seen = self._residuals(inputs, seeds, 0)
            if self.bystanders:
                apart = np.zeros_like(inputs)
                others = self._residuals(apart, seeds, 2 * count * (touched + 1))
                seen = {key: np.hstack([seen[key], others[key][:, :1]]) for key in seen}

            parts = np.concatenate([ratio(seen[key]) for key, ratio in self._ratios.items()], 2)
            ratios = parts.sum(axis=2)
            nearby = [rows[:, 0, self._nearby(*key)] for key, rows in seen.items()]
            views = [
                ratios[:, :touched].sum(axis=1, keepdims=True),
                np.hstack([parts[:, :touched].sum(axis=1), *nearby]),
            ]
            if self.bystanders:
                views += [ratios[:, :1] - ratios[:, [row]] for row in (touched, touched + 1)]
            yield [view.reshape(count, 2, -1) for view in views]

    @cached_property
    def _baseline(self) -> Floats:
        """Counts that outrun their noisy average, so that a change moves the deviation in full."""
        noises = [piece.design[COUNTS] for piece in self.pieces]
        loudest = max(
            noise.scales.max()
            if isinstance(noise, CircularNoise)
            else noise.scale * np.linalg.norm(noise.taps)
            for noise in noises
        )
        slope = 20 * float(loudest + np.abs(self.change).max())
        return slope * np.arange(1.0, self.timeline.first_step(self.pieces[-1].windows.stop) + 1)

    def _residuals(
        self, changes: Floats, seeds: dict[int, Seed], first_row: int
    ) -> dict[tuple[int, str], Floats]:
        """By piece and channel: the release, less what the baseline alone would have given."""
        counts = changes.reshape(-1, changes.shape[-1]) + self._baseline
        origins = np.zeros(len(counts), dtype=np.int64)
        noisy = counts[:, :0]
        residuals = {}
        for number, piece in enumerate(self.pieces):
            steps, design = self.timeline.steps_of(piece.windows), piece.design
            released: dict[str, list[Floats]] = {channel: [] for channel in design}
            for windows in self._runs(piece.windows):
                run = self.timeline.steps_of(windows)
                rows = Rows(
                    first_row, origins, noisy[:, max(run.start - history_needed(design), 0) :]
                )
                release = Release(design, self.timeline, steps.start, windows, seeds)
                for channel, ticks in release.apply(counts[:, run.start : run.stop], rows).items():
                    released[channel].append(np.hstack(ticks, dtype=float) * design[channel].grid)
                noisy = np.hstack([noisy, released[COUNTS][-1][:, -len(run) :]])
            origin = steps.start if isinstance(design[COUNTS], CircularNoise) else 0
            for channel, runs in released.items():
                expected = self._baseline[steps.start : steps.stop]
                if channel != COUNTS:
                    average = noisy_average(noisy[:, origin:], steps, origin, average_span(channel))
                    expected = np.abs(expected - average)
                values = np.hstack(runs)
                values[:, -len(steps) :] -= expected
                residuals[number, channel] = values.reshape(*changes.shape[:2], -1)
        return {key: rows for key, rows in residuals.items() if self._is_seen(key[1])}

    def _is_seen(self, channel: str) -> bool:
        return not self.channels or channel in self.channels

    def _runs(self, windows: range) -> list[range]:
        if self.cut in windows[1:]:
            return [range(windows.start, self.cut), range(self.cut, windows.stop)]
        return [windows]

    def _width(self, piece: Piece, channel: str) -> int:
        noise = piece.design[channel]
        steps = self.timeline.steps_of(piece.windows)
        return noise.size if isinstance(noise, CircularNoise) else len(steps)

    def _column(self, piece: Piece, channel: str) -> int:
        """Where the change begins among a piece's columns, of which any padding comes first."""
        return (
            self.step - self.timeline.first_step(piece.windows.stop) + self._width(piece, channel)
        )

    def _nearby(self, number: int, channel: str) -> slice:
        column = self._column(self.pieces[number], channel)
        return slice(max(column + _NEARBY.start, 0), max(column + _NEARBY.stop, 0))

    @cached_property
    def _ratios(self) -> dict[tuple[int, str], Ratio]:
        """For each channel of the piece that holds the change."""
        window = self.timeline.window_of(self.step)
        number, piece = next(item for item in enumerate(self.pieces) if window in item[1].windows)
        # A bystander is searched for the first group's change.
        rows = np.vstack([self.change, *[self.change[:1]] * (2 * self.bystanders)])
        ratios = {}
        for channel in filter(self._is_seen, piece.design):
            noise = piece.design[channel]
            column = self._column(piece, channel)
            change = np.zeros((len(rows), self._width(piece, channel)))
            change[:, column : column + rows.shape[1]] = rows
            if isinstance(noise, CircularNoise):
                ratios[number, channel] = circular_ratio(noise, change)
            else:
                steps = self.timeline.steps_of(piece.windows)
                ratios[number, channel] = stream_ratio(noise, self.timeline, steps, change)
        return ratios
