"""How much a group's counts stray from their pattern: from step to step, and in slow drifts.

The released values are compared with their neighbours at scales of 1, 2, 4… steps. What the known
noise does not explain of those differences is the counts' own. Every candidate on a grid is
weighed by how well it explains them, so little history gives a cautious answer, not a wrong one.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from privconv_plugin.arrays import Floats, convolve
from privconv_plugin.denoising.segments import Segments, mean_autocovariance, newest

DRIFT_STEPS = np.array([16.0, 200.0])
"""How long the quick and the slow drift take to fade."""

_MOST_DIFFERENCES = 400
# Neighbouring differences overlap, so each is worth less than one observation.
_WORTH = 0.6
_LARGEST_SQUARE = 6.0
# In units of the noise's variance at one step.
_SCATTERS = 2.0 ** np.arange(-13, 8, 0.5)
# Each drift's power at low frequencies, over the scatter's, and how common that is taken to be.
_DRIFTS = np.array(list(itertools.product((0.03, 0.7, 4.0, 20.0), (0.1, 3.0, 25.0, 200.0))))
_DRIFT_PRIOR = np.log(np.outer((0.7, 0.15, 0.1, 0.05), (0.6, 0.2, 0.13, 0.07))).ravel()


@dataclass(frozen=True)
class Spread:
    scatter: Floats
    """The variance of one step's count."""
    drifts: Floats
    """The variance of each drift."""


@dataclass(frozen=True)
class _Candidates:
    scatters: Floats
    drifts: Floats
    """A row for each scatter with each row of `_DRIFTS`."""
    variances: Floats
    """Of the differences at each scale under each of those, noise included."""


def _differences(values: Floats) -> list[Floats]:
    """The newest ones at each scale."""
    found, level = [], values[:, ::-1]
    while level.shape[1] >= 2:
        found.append(np.diff(level[:, : _MOST_DIFFERENCES + 1]))
        level = (level[:, :-3:2] + level[:, 3::2] + 3 * (level[:, 1:-2:2] + level[:, 2:-1:2])) / 8
    return found


@lru_cache(maxsize=16)
def _pair_weights(scale: int) -> Floats:
    """What an autocovariance at each lag adds to the variance of a difference at this scale."""
    stride = 2**scale
    # Halving `scale` times with the weights 1, 3, 3, 1 is three moving averages of `stride` steps.
    average = np.full(stride, 1 / stride)
    smoothing = convolve(convolve(average, average), average)
    taps = np.pad(smoothing, (0, stride)) - np.pad(smoothing, (stride, 0))
    weights = 2 * convolve(taps, taps[::-1], len(taps) - 1)
    weights[0] /= 2
    return weights


@lru_cache(maxsize=48)
def _candidates(segments: Segments, scales: int) -> _Candidates:
    rows = []
    for scale in range(scales):
        weights = _pair_weights(scale)
        own = newest(segments, len(weights) + _MOST_DIFFERENCES * 2**scale)
        fading = np.exp(-np.arange(len(weights)) / DRIFT_STEPS[:, None])
        rows.append(
            [weights @ mean_autocovariance(own, len(weights)), weights[0], *fading @ weights]
        )
    noise, of_scatter, *of_drifts = np.array(rows).T
    scatters = _SCATTERS * noise[0] / 2
    drifts = (scatters[:, None, None] * _DRIFTS / (2 * DRIFT_STEPS)).reshape(-1, len(DRIFT_STEPS))
    scattered = np.repeat(scatters, len(_DRIFTS))[:, None] * of_scatter
    return _Candidates(scatters, drifts, np.abs(noise) + scattered + drifts @ np.array(of_drifts))


def _usual_square(differences: Floats) -> Floats:
    """The mean square, less what a few bursts add to it."""
    sizes = np.abs(differences)
    usual: Floats = np.pi / 2 * sizes.mean(axis=1, keepdims=True) ** 2
    sizes *= sizes
    for _ in range(2):
        usual = np.minimum(sizes, _LARGEST_SQUARE * usual).mean(axis=1, keepdims=True)
    # That cut takes this much from Gaussian values too.
    return usual / 0.972


def learn_spread(strays: Floats, segments: Segments, rate: Floats | None) -> Spread:
    """`strays` are the released values less the pattern. `rate` is their mean, if they count."""
    differences = _differences(strays)
    candidates = _candidates(segments, len(differences))
    squares = np.hstack([_usual_square(own) for own in differences])
    worth = np.array([own.shape[1] for own in differences]) * _WORTH / 2
    score = -(squares * worth) @ (1 / candidates.variances).T
    score += np.tile(_DRIFT_PRIOR, len(_SCATTERS)) - np.log(candidates.variances) @ worth
    if rate is not None:
        # Independent events have a variance equal to their mean. Real ones often have more.
        excess = np.log(candidates.scatters / rate[:, None]) - 0.15
        unusual = np.where(excess > 0, 1.5, 3) * np.log1p((excess / 0.4) ** 2)
        score -= np.repeat(unusual, len(_DRIFTS), axis=1)
    weights = np.exp(np.maximum(score - score.max(axis=1, keepdims=True), -50))
    weights /= weights.sum(axis=1, keepdims=True)
    scatter = weights @ np.repeat(candidates.scatters, len(_DRIFTS))
    # Counts that drown the noise lie beyond the grid.
    beyond = np.maximum(squares[:, 0] / 2 / candidates.scatters[-1], 1)
    return Spread(scatter * beyond, weights @ candidates.drifts * beyond[:, None])
