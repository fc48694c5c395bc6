"""Rounding noisy values to a grid, so that their low bits say nothing about the data."""

import math

import numpy as np

from privconv_plugin.arrays import Floats, Ints

# Rounding then adds at most a 786,432nd to the variance of any output.
_STEPS_PER_DEVIATION = 256
_FINEST = 2.0**-40
_LARGEST_TICK = 2.0**61


def grid_for(quietest_noise: float) -> float:
    """A power of two far below the noise's amplitude at its quietest frequency."""
    return max(_FINEST, 2.0 ** math.floor(math.log2(quietest_noise / _STEPS_PER_DEVIATION)))


def largest_on_grid(grid: float) -> float:
    """The magnitude at which `add_on_grid` clips a value."""
    return _LARGEST_TICK * grid


def add_on_grid(values: Floats, noise: Floats, grid: float) -> Ints:
    """`values + noise` as the nearest whole number of grid steps.

    The whole steps of `values` are added as integers, so the rounding is the same at every
    magnitude. Clipping to what an integer holds cannot raise the sensitivity. A NaN counts
    as zero, since its cast to an integer would show through the noise.
    """
    limit = largest_on_grid(grid)
    ticks = np.nan_to_num(np.clip(values, -limit, limit), copy=False) / grid
    whole = np.floor(ticks)
    rest = np.floor(ticks - whole + noise / grid + 0.5)
    return whole.astype(np.int64) + rest.astype(np.int64)
