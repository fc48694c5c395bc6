"""The exact covariance of released noise, from which error bars follow. It depends on no data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from privconv_plugin.arrays import Floats, convolve
from privconv_plugin.mechanisms.circular import CircularNoise


@dataclass(frozen=True)
class Stretch:
    """Steps whose noise is taps∗z, with z zero before them and independent of other stretches."""

    steps: range
    taps: Floats


class StreamCovariance:
    """An output with weights w has the variance ‖Gᵀw‖², summed over the stretches."""

    def __init__(self, stretches: Sequence[Stretch]) -> None:
        self._stretches = stretches

    def _overlaps(self, steps: range) -> Iterator[tuple[Stretch, range]]:
        for stretch in self._stretches:
            shared = range(
                max(stretch.steps.start, steps.start), min(stretch.steps.stop, steps.stop)
            )
            if shared:
                yield stretch, shared

    def kernel_variance(self, taps: Floats, steps: range, counts_only: bool = False) -> Floats:
        variance = np.zeros(len(steps))
        for stretch, inside in self._overlaps(steps):
            energy = np.cumsum(convolve(stretch.taps, taps) ** 2)
            elapsed = np.arange(inside.start, inside.stop) - stretch.steps.start
            left = inside.start - steps.start
            variance[left : left + len(inside)] += energy[np.minimum(elapsed, len(energy) - 1)]
        for stretch in self._stretches:
            last = stretch.steps.stop - 1
            ages = range(max(steps.start - last, 1), min(steps.stop - last, len(taps)))
            if ages:
                left = last + ages.start - steps.start
                variance[left : left + len(ages)] += _after_the_end(stretch, taps, ages)
        return variance

    def running_variance(self, steps: range) -> Floats:
        variance = np.zeros(len(steps))
        for stretch, inside in self._overlaps(steps):
            count = len(inside)
            earlier = min(inside.start - stretch.steps.start, len(stretch.taps) - 1)
            sums = np.pad(stretch.taps, (0, count))[: earlier + count].cumsum()
            own = np.cumsum(sums[:count] ** 2)
            if earlier:
                # The draw j + 1 steps before the sum weighs sums[i + 1 + j] − sums[j] at step i.
                sums -= sums[-1]
                energy = np.cumsum(sums**2)
                cross = convolve(sums, sums[:earlier][::-1], earlier, earlier + count)
                own += energy[earlier:] - energy[:count] + energy[earlier - 1] - 2 * cross
            left = inside.start - steps.start
            variance[left : left + count] += own
            variance[left + count :] += own[-1]
        return variance

    def covariance_with(self, weights: Floats, steps: range) -> Floats:
        covariance = np.zeros_like(weights)
        for stretch, inside in self._overlaps(steps):
            columns = slice(inside.start - steps.start, inside.stop - steps.start)
            drawn = min(inside.stop - stretch.steps.start, len(inside) + len(stretch.taps) - 1)
            on_draws = convolve(weights[:, columns][:, ::-1], stretch.taps[:drawn], 0, drawn)[
                :, ::-1
            ]
            covariance[:, columns] = convolve(
                on_draws, stretch.taps[:drawn], drawn - len(inside), drawn
            )
        return covariance


def _after_the_end(stretch: Stretch, taps: Floats, ages: range) -> Floats:
    """What a stretch adds to a kernel's variance when its last step has each of `ages`."""
    length = len(stretch.steps)
    noise_taps = stretch.taps[:length]
    on_draws = np.zeros(len(taps) + len(noise_taps) - 1)
    if ages.stop < len(taps):
        on_draws[ages.stop :] = convolve(taps[ages.stop :], noise_taps)
    variance = np.empty(len(ages))
    for age in reversed(ages):
        on_draws[age : age + len(noise_taps)] += taps[age] * noise_taps
        weights = on_draws[age : age + length]
        variance[age - ages.start] = np.einsum("i,i", weights, weights)
    return variance


class CircularCovariance:
    """The noise on one window, whose padding comes before `steps`."""

    def __init__(self, noise: CircularNoise, steps: range) -> None:
        self._steps = steps
        self._size = noise.size
        lags = scipy.fft.irfft(noise.spectrum, noise.size)
        self._by_lag = lags
        self._both_ways = np.concatenate([lags[:0:-1], lags])

    def kernel_variance(self, taps: Floats, steps: range, counts_only: bool = False) -> Floats:
        first = self._steps.start if counts_only else self._steps.stop - self._size
        lags = self._by_lag

        def share(tap: int, others: Floats) -> float:
            # A tap's own variance, and its covariance with the taps beside it, nearest first.
            cross = np.einsum("i,i", others, lags[1 : len(others) + 1])
            return float(taps[tap] * (taps[tap] * lags[0] + 2 * cross))

        variance = np.empty(len(steps))
        low = high = max(steps.start - self._steps.stop + 1, 0)
        total = 0.0
        for position, step in enumerate(steps):
            while low < min(step - self._steps.stop + 1, high):
                total -= share(low, taps[low + 1 : high])
                low += 1
            while high < min(step - first + 1, len(taps)):
                total += share(high, taps[low:high][::-1])
                high += 1
            variance[position] = total
        return variance

    def running_variance(self, steps: range) -> Floats:
        return np.cumsum(2 * self._by_lag[: len(steps)].cumsum() - self._by_lag[0])

    def covariance_with(self, weights: Floats, steps: range) -> Floats:
        return convolve(weights, self._both_ways, self._size - 1, self._size - 1 + len(steps))
