"""Finding where the counts did something that their usual spread does not explain."""

from functools import lru_cache

import numpy as np
import scipy

from privconv_plugin.arrays import Floats
from privconv_plugin.denoising.sketch import Sketch

# The odds of a burst within a cell of six steps, and of a surge that begins there and then fades
# over so many steps. The last is as good as a lasting shift.
_CELL_ODDS = 0.01
_SURGE_ODDS = {10: 0.004, 40: 0.004, 400: 0.004}
_RARER_WITH_SIZE = 0.4
_CLEAREST = 3


def surprise(score: Floats, own_share: Floats, odds: Floats | float) -> Floats:
    """By what share of itself a variance must grow, given a value `score` deviations from its mean.

    It weighs chance against a burst of just that size. A burst is taken to be rarer the more it
    exceeds the counts' `own_share` of the variance.
    """
    burst = np.maximum(score**2 - 1, 3)
    prior = np.log(odds) + _RARER_WITH_SIZE * np.log(own_share / (own_share + burst))
    log_odds = prior + (score**2 * burst / (1 + burst) - np.log1p(burst)) / 2
    chance = scipy.special.expit(-log_odds)
    growth: Floats = (1 - chance) * burst / (1 + chance * burst)
    return growth


def outer_products(left: Floats, right: Floats) -> Floats:
    """Of each pair of rows, flattened. A product with them gives many quadratic forms at once."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


@lru_cache(maxsize=48)
def burst_shapes(sketch: Sketch) -> Floats:
    """A row for each cell alone, then for each kind of surge from each cell on."""
    cells = len(sketch.widths)
    ages = np.arange(sketch.edges[-1]) - sketch.edges[:-1, None]
    surges = [(ages >= 0) * np.exp(-np.abs(ages) / steps) for steps in _SURGE_ODDS]
    shapes = np.vstack([np.eye(cells, 2 * cells), sketch.shape_of(np.vstack(surges))])
    return np.asarray(shapes / np.linalg.norm(shapes, axis=1, keepdims=True))


def find_bursts(sketch: Sketch, precision: Floats, evidence: Floats, scatter: Floats) -> Floats:
    """The variance to add for each of `burst_shapes`.

    The clearest bursts are taken first, so that one is not counted again under every shape that
    resembles it.
    """
    shapes = burst_shapes(sketch)
    seen = shapes @ sketch.hat_shapes.T
    usual = np.tile(scatter, 2) @ (shapes**2).T
    odds = np.outer([_CELL_ODDS, *_SURGE_ODDS.values()], (sketch.widths / 6) ** 0.3).ravel()
    information = precision.reshape(len(precision), -1) @ outer_products(seen, seen).T
    information = np.maximum(information, 1e-300)
    support, added = evidence @ seen.T, np.zeros_like(information)
    groups, precision = np.arange(len(support)), precision.copy()
    for _ in range(_CLEAREST):
        scores = support / np.sqrt(information)
        at = groups, np.argmax(np.abs(scores), axis=1)
        growth = surprise(scores[at], np.minimum(usual[at] * information[at], 1), odds[at[1]])
        growth = np.minimum(growth, 1e7)
        added[at] += growth / information[at]
        # Sherman and Morrison's update, for the variance that was just added.
        column = np.einsum("gij,gj->gi", precision, seen[at[1]])
        share = (growth / (1 + growth) / information[at])[:, None]
        precision -= (share * column)[:, :, None] * column[:, None]
        overlap = column @ seen.T
        support -= share * overlap * support[at][:, None]
        information = np.maximum(information - share * overlap**2, 1e-9 * information)
    scores, share = support / np.sqrt(information), np.minimum(usual * information, 1)
    return added + surprise(scores, share, odds * np.where(scores > 0, 1, 0.5)) / information
