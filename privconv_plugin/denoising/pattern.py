"""Each group's daily and weekly pattern, as far as its released past bears one out."""

import numpy as np
import scipy

from privconv_plugin.arrays import Floats

WEEK = 7

_FARTHEST = 6
_BAND = 0.45


def _repeating(cycles: Floats) -> Floats:
    """What each group's cycles have in common, about their means.

    A harmonic is kept as far as it, or the band around it, stands out from how the cycles differ.
    """
    groups, count, slots = cycles.shape
    if count < 2:
        return np.zeros((groups, slots))
    harmonics = scipy.fft.rfft(cycles, axis=2)
    harmonics[:, :, 0] = 0
    mean = harmonics.mean(axis=1)
    power = np.abs(mean) ** 2 + 1e-200
    numbers = np.arange(mean.shape[1])
    low, high = (np.rint(numbers * np.exp(side)).astype(np.int64) for side in (-_BAND, _BAND))
    high = np.minimum(high + 1, len(numbers))

    def in_band(values: Floats) -> Floats:
        sums = np.pad(values, ((0, 0), (1, 0))).cumsum(axis=1)
        means: Floats = (sums[:, high] - sums[:, low]) / (high - low)
        return np.maximum(means, 1e-200)

    chance = in_band(harmonics.var(axis=1, ddof=1) / count)
    together = (1 + 0.6 / np.sqrt(high - low)) / in_band(power)
    alone = 5 * (1 + 3 / ((high - low) * (count - 1))) / power
    kept = np.maximum(1 - np.minimum(together, alone) * chance, 0)
    return scipy.fft.irfft(mean * kept, slots)


def learn_pattern(days: Floats, ages: list[int]) -> Floats:
    """The mean count in each slot of the week that begins today, for each group.

    `days` holds the released means by group, day and slot, of the days that are `ages` days ago.
    """
    groups, count, slots = days.shape
    if count < 2:
        return np.zeros((groups, WEEK * slots))
    if count > 2:
        # One day's burst is no pattern.
        middle = np.median(days, axis=1, keepdims=True)
        limit = _FARTHEST * np.abs(days - middle).mean(axis=(1, 2), keepdims=True)
        days = np.clip(days, middle - limit, middle + limit)
    daily: Floats = _repeating(days) + days.mean(axis=(1, 2))[:, None]
    weeks = max(ages) // WEEK
    unusual = np.zeros((groups, max(ages), slots))
    unusual[:, [-age for age in ages]] = days - daily[:, None]
    by_week = unusual[:, max(ages) % WEEK :].reshape(groups, weeks, WEEK * slots)
    return np.tile(daily, WEEK) + _repeating(by_week)
