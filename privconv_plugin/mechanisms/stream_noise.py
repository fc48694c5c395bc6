"""Shaped Gaussian noise that continues from window to window.

Neighbours differ by one `Contribution`. The release x + scale·(g∗z) is a function of
r∗x + scale·z, whose sensitivity `whitening` bounds, so it is μ-Gaussian DP. That holds for the
whole endless stream, and also if later counts depend on earlier releases, because r is causal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from privconv_plugin.arrays import Floats, Ints, convolve, power_response
from privconv_plugin.mechanisms.shaping import fft_size
from privconv_plugin.mechanisms.whitening import autocorrelation, whitening_taps
from privconv_plugin.privacy.contribution import Contribution
from privconv_plugin.privacy.grid import grid_for
from privconv_plugin.privacy.randomness import Seed
from privconv_plugin.timeline import Timeline

_DRAWS_AT_ONCE = 1 << 22


@dataclass(frozen=True, eq=False)
class StreamNoise:
    """scale·(taps∗z), with z white and zero before the noise's start and each `restart`."""

    taps: Floats
    scale: float
    grid: float
    mu: float
    restart: timedelta | None = None

    @classmethod
    def calibrated(
        cls,
        taps: Floats,
        mu: float,
        timeline: Timeline,
        contribution: Contribution,
        restart: timedelta | None = None,
    ) -> "StreamNoise":
        """Noise of which a release costs `mu`. Raises unless the taps are minimum-phase."""
        window_steps = timeline.step_counts(timeline.window)[1]
        similarity = _whitened_autocorrelation(taps, timeline, restart)
        scale = contribution.sensitivity(similarity, window_steps) / mu
        quietest = float(np.sqrt(power_response(taps, fft_size(len(taps) // 16)).min()))
        return cls(taps, scale, grid_for(scale * quietest), mu, restart)

    def growth(
        self, timeline: Timeline, contribution: Contribution, windows: Sequence[int]
    ) -> list[float]:
        """By what factor μ grows for a unit that is active in so many windows in a row."""
        similarity = _whitened_autocorrelation(self.taps, timeline, self.restart)
        window_steps = timeline.step_counts(timeline.window)
        return [contribution.growth(similarity, window_steps, count) for count in windows]

    def pair_costs(self, timeline: Timeline) -> Floats:
        """By lag, the most that two changes of 1 add to μ² through one another."""
        return np.abs(_whitened_autocorrelation(self.taps, timeline, self.restart)) / self.scale**2

    def stretches(self, timeline: Timeline, steps: range) -> list[range]:
        """`steps`, cut wherever the noise restarts."""
        return timeline.split(steps, self.restart) if self.restart else [steps]

    def oldest_draw(self, timeline: Timeline, step: int) -> int:
        """The first step whose draw still reaches `step`."""
        if self.restart:
            return timeline.period_start(self.restart, timeline.period_of(self.restart, step))
        return step - len(self.taps) + 1

    def draw(
        self,
        seeds: Mapping[int, Seed],
        channel: str,
        timeline: Timeline,
        steps: range,
        first_row: int,
        starts: Ints,
    ) -> Floats:
        """The noise at `steps`, which end with a window, for rows whose noise begins at `starts`.

        In a window of n steps, row i takes draws i·n to (i + 1)·n of that window's seed.
        """
        oldest = min(max(self.oldest_draw(timeline, steps.start), int(starts.min())), steps.start)
        windows = range(timeline.window_of(oldest), timeline.window_of(steps.stop))
        drawn = timeline.steps_of(windows)
        edges = [timeline.first_step(window) - drawn.start for window in [*windows, windows.stop]]
        noise = np.empty((len(starts), len(steps)))
        chunk = max(1, _DRAWS_AT_ONCE // len(drawn))
        for row in range(0, len(starts), chunk):
            row_starts = starts[row : row + chunk]
            white = np.empty((len(row_starts), len(drawn)))
            for window, left, right in zip(windows, edges, edges[1:], strict=False):
                count, skip = len(white) * (right - left), (first_row + row) * (right - left)
                draws = seeds[window].normal(channel, count, skip)
                white[:, left:right] = draws.reshape(len(white), -1)
            if row_starts.max() > drawn.start:
                white[np.arange(drawn.start, drawn.stop) < row_starts[:, None]] = 0
            pieces = []
            for stretch in self.stretches(timeline, range(oldest, steps.stop)):
                inputs = white[:, stretch.start - drawn.start : stretch.stop - drawn.start]
                skipped = max(steps.start - stretch.start, 0)
                pieces.append(convolve(inputs, self.taps[: len(stretch)], skipped, len(stretch)))
            noise[row : row + chunk] = np.hstack(pieces)
        noise *= self.scale
        return noise


def _whitened_autocorrelation(
    taps: Floats, timeline: Timeline, restart: timedelta | None
) -> Floats:
    horizon = timeline.step_counts(restart)[1] if restart else None
    return autocorrelation(whitening_taps(taps, horizon))
