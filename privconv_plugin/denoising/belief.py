"""What the released past says about a group's counts.

They are taken to be their pattern, plus drifts, plus scatter from step to step, all Gaussian. A
first fit shows where the group was busy and where it burst. The second has more variance there.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from privconv_plugin.arrays import Floats, convolve
from privconv_plugin.denoising.bursts import burst_shapes, find_bursts, outer_products
from privconv_plugin.denoising.sketch import Sketch
from privconv_plugin.denoising.spread import DRIFT_STEPS, Spread, learn_spread

# Beyond this many times the noise's variance nothing can be gained, and digits would be lost.
_WIDEST = 1e7
_BLOCKS = 32
# How the spread follows the level. These were fitted to made-up series of many kinds.
_QUIETEST = 0.08
_SCATTER_POWER = 1.2
_DRIFT_POWER = 0.5
_DRIFT_SHARE = 0.5
_SURGE_SCATTER = 0.3
_LEAST_OF_EXPECTED = 0.5
# In radians per cell, the usual frequency of what a level and a slope leave out.
_FINEST_WAVE = 10


class Values(Enum):
    """What the config lets a step's true value be."""

    COUNTS = auto()
    AMOUNTS = auto()
    """Never negative."""
    SIGNED = auto()

    @property
    def can_be_negative(self) -> bool:
        return self is Values.SIGNED


@dataclass(frozen=True)
class Belief:
    """A row per group."""

    strays: Floats
    """The released values, less what the group's level and pattern would have them be."""
    scatter: Floats
    """The variance of a step's count in each cell."""
    precision: Floats
    """The inverse covariance of the strays' hat sums."""
    evidence: Floats
    """`precision` times those sums."""
    gain: Floats
    """The shape that a unit in each of those sums implies."""
    shape: Floats
    """Of the strays without their noise."""
    doubt: Floats
    """The covariance of `shape`."""


@lru_cache(maxsize=48)
def _slow_covariances(sketch: Sketch) -> Floats:
    """Of a shape, flattened: under a unit of each drift, and of an error in the mean."""
    rows, found = sketch.basis.toarray(), []
    for steps in DRIFT_STEPS:
        fading = np.exp(-np.arange(rows.shape[1]) / steps)
        fading[0] /= 2
        half = sketch.shape_of(convolve(rows, fading, 0, rows.shape[1]))
        found.append((half + half.T).ravel())
    flat = rows.sum(axis=1)
    return np.array([*found, np.outer(flat, flat).ravel()])


@lru_cache(maxsize=48)
def _error_of_mean(sketch: Sketch) -> float:
    sums = sketch.hats.sum(axis=1)
    return float((sums @ np.linalg.solve(sketch.noise, sums)) ** -0.5)


def _block_means(values: Floats) -> Floats:
    width = max(values.shape[1] // _BLOCKS, 1)
    blocks = values[:, values.shape[1] % width :].reshape(len(values), -1, width)
    return np.asarray(blocks.mean(axis=2))


def _without_outliers(means: Floats) -> Floats:
    middle = np.median(means, axis=1, keepdims=True)
    limit = 6 * np.median(np.abs(means - middle), axis=1, keepdims=True)
    return np.asarray(np.clip(means, middle - limit, middle + limit))


def _positive(mean: Floats, error: float) -> Floats:
    """About what to expect of a quantity that cannot be negative, measured as `mean` ± `error`."""
    return np.maximum((mean + np.sqrt(mean**2 + 2.5 * error**2)) / 2, error / 100)


def _expect(noisy: Floats, pattern: Floats, error: float, signed: bool) -> tuple[Floats, Floats]:
    """The pattern, brought to the group's recent mean, and that mean as a positive rate."""
    usual = _block_means(pattern)
    recent = (usual + _without_outliers(_block_means(noisy) - usual)).mean(axis=1, keepdims=True)
    usual, rate = usual.mean(axis=1, keepdims=True), _positive(recent, error)
    factor = 1.0 if signed else np.minimum(rate / _positive(usual, error), 2)
    return pattern * factor + (recent - factor * usual), rate


class _Fit:
    """The linear estimate, when each cell is `busy` times the usual and `bursts` are added."""

    def __init__(
        self, sketch: Sketch, spread: Spread, sums: Floats, busy: Floats, bursts: Floats | None
    ) -> None:
        groups, cells = busy.shape
        widest, slow = _WIDEST * sketch.noise.diagonal().max(), _slow_covariances(sketch)
        scale = np.tile(np.minimum(busy, 10) ** _DRIFT_POWER, 2)
        prior = np.minimum(_DRIFT_SHARE * spread.drifts, widest) @ slow[:-1]
        prior *= outer_products(scale, scale)
        of_mean = (
            _error_of_mean(sketch) ** 2 + np.minimum(spread.scatter, widest) / sketch.edges[-1]
        )
        prior += 4 * of_mean[:, None] * slow[-1]
        scatter = spread.scatter[:, None] * np.minimum(busy, 1e3) ** _SCATTER_POWER
        if bursts is not None:
            surges, sizes = burst_shapes(sketch)[cells:], np.minimum(bursts[:, cells:], widest)
            prior += sizes @ outer_products(surges, surges)
            scatter += bursts[:, :cells] + _SURGE_SCATTER * sizes @ surges[:, :cells] ** 2
        self.scatter: Floats = np.minimum(scatter, widest)
        prior[:, :: 2 * cells + 1] += np.tile(self.scatter, 2)
        self.prior: Floats = prior.reshape(groups, 2 * cells, 2 * cells)
        self.cross: Floats = self.prior @ sketch.hat_shapes.T
        self.precision = np.asarray(np.linalg.inv(sketch.hat_shapes @ self.cross + sketch.noise))
        self.evidence: Floats = np.einsum("gij,gj->gi", self.precision, sums)
        self.shape: Floats = np.einsum("gij,gj->gi", self.cross, self.evidence)


def infer(sketch: Sketch, noisy: Floats, pattern: Floats, values: Values) -> Belief:
    """From each group's released values at the sketch's steps, and its pattern there."""
    signed, widths, error = values.can_be_negative, sketch.widths, _error_of_mean(sketch)
    expected, rate = _expect(noisy, pattern, error, signed)
    strays = noisy - expected
    spread = learn_spread(strays, sketch.segments, rate[:, 0] if values is Values.COUNTS else None)
    sums = strays @ sketch.hats.T

    def busy(levels: Floats) -> Floats:
        # Where the noise hides the level, one that comes out below zero is no sign of quiet.
        relative = np.ones_like(levels) if signed else _positive(levels, error) / rate
        return (relative + _QUIETEST) / (1 + _QUIETEST)

    usual = sketch.by_cell(expected) / widths
    first = _Fit(sketch, spread, sums, busy(usual), None)
    bursts = find_bursts(sketch, first.precision, first.evidence, first.scatter)
    levels = usual + first.shape[:, : len(widths)] / np.sqrt(widths)
    fit = _Fit(sketch, spread, sums, busy(np.maximum(levels, _LEAST_OF_EXPECTED * usual)), bursts)
    gain = fit.cross @ fit.precision
    doubt = fit.prior - gain @ fit.cross.mT
    # Drifts also move within a wide cell, in ways that its level and slope leave out.
    lasting = DRIFT_STEPS[:, None]
    within = spread.drifts @ (2 * lasting / (1 + (_FINEST_WAVE * lasting / widths) ** 2))
    scatter = fit.scatter + within * np.minimum(busy(levels), 10)
    return Belief(strays, scatter, fit.precision, fit.evidence, gain, fit.shape, doubt)
