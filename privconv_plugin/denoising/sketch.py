"""Two dozen weighted sums that hold nearly all that the past says about the newest steps.

The past is cut into cells, narrow at the newest steps and ever wider before them. A cell's counts
are described by a level and a slope. They are observed through hats: triangular weights that peak
at a cell's edge. Shaped noise is loud at high frequencies, which a hat does not let in.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from privconv_plugin.arrays import Floats, Ints
from privconv_plugin.denoising.segments import Segments, covariance_with, length_of

LOOKBACK = 2048
"""How many released steps a sketch covers, if there are so many."""
MOST_NEW_STEPS = 72
"""A longer window is estimated in parts."""

_NARROW_CELLS = 10
_GROWTH = 1.6


@dataclass(frozen=True, eq=False)
class Sketch:
    """It depends on no data. A *shape* is each cell's level, and then each cell's slope."""

    segments: Segments
    edges: Ints
    basis: "scipy.sparse.csr_array[np.float64]"
    """The steps' weights in each term of a shape. The rows are orthonormal."""
    hats: Floats
    """The steps' weights in each hat."""
    hat_shapes: Floats
    noise: Floats
    """The covariance of the noise in the hats' sums."""

    @property
    def widths(self) -> Ints:
        return np.diff(self.edges)

    def shape_of(self, values: Floats) -> Floats:
        return np.asarray(self.basis @ values.T).T

    def by_cell(self, values: Floats) -> Floats:
        """Each row's sum in each cell."""
        return np.add.reduceat(values, self.edges[:-1], axis=1)


def _edges(length: int, new_steps: int) -> Ints:
    # A slope needs two steps.
    ages, width = [0.0], max(new_steps / _NARROW_CELLS, 2.0)
    while ages[-1] + 2 * width <= length:
        ages.append(ages[-1] + width)
        if ages[-1] > new_steps - 0.5:
            width *= _GROWTH
    return np.append(0, length - np.floor(ages[::-1]).astype(np.int64))


@lru_cache(maxsize=48)
def sketch_of(segments: Segments, new_steps: int) -> Sketch:
    """For estimates at the last `new_steps` of `segments`, which hold two steps or more."""
    length = length_of(segments)
    edges = _edges(length, new_steps)
    cells = len(edges) - 1
    basis, hats = np.zeros((2 * cells, length)), np.zeros((cells + 1, length))
    for cell, (start, stop) in enumerate(itertools.pairwise(edges)):
        rise = (np.arange(stop - start) + 0.5) / (stop - start)
        hats[cell : cell + 2, start:stop] = 1 - rise, rise
        basis[[cell, cells + cell], start:stop] = np.ones_like(rise), rise - 0.5
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    hats /= np.linalg.norm(hats, axis=1, keepdims=True)
    noise = hats @ covariance_with(segments, hats).T
    return Sketch(segments, edges, scipy.sparse.csr_array(basis), hats, hats @ basis.T, noise)
