"""One filter of every kind, and the same filters written out from their definitions."""

import numpy as np
from statsmodels.tsa.filters.bk_filter import bkfilter
from statsmodels.tsa.filters.hp_filter import hpfilter

RECENT = {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "10m"}
TREND = {"name": "trend", "type": "hp_trend", "smoothing": 1600}
SWING = {"name": "swing", "type": "volatility", "span": "20m", "factor": 0.9}
AVERAGE = {"name": "average", "type": "moving_average", "span": "25m"}
FILTERS = [
    RECENT,
    TREND,
    SWING,
    AVERAGE,
    {"name": "last", "type": "decayed_sum", "decay": "window", "span": "90m"},
    {"name": "faded", "type": "decayed_sum", "decay": "polynomial", "exponent": 1, "span": "2h"},
    {"name": "cycle", "type": "hp_cycle", "smoothing": 100},
    {"name": "waves", "type": "baxter_king", "low": "6m", "high": "32m", "lead": "12m"},
    {"name": "change", "type": "fir", "taps": [1, -1]},
    {"name": "so_far", "type": "running_sum", "reset": "40m"},
    {"name": "noisy", "type": "counts"},
]


def _weighted(counts, weights):
    return np.convolve(counts, weights)[: len(counts)]


def _swing(counts):
    averages = [counts[max(step - 19, 0) : step + 1].mean() for step in range(len(counts))]
    weights = 0.9 ** np.arange(20)
    return _weighted(np.abs(counts - averages), weights / weights.sum())[19:]


ORACLES = {
    "recent": lambda x: _weighted(x, 0.5 ** (np.arange(len(x)) / 10)),
    "trend": lambda x: hpfilter(x, 1600)[1],
    "swing": _swing,
    "average": lambda x: np.convolve(x, np.ones(25) / 25, "valid"),
    "last": lambda x: _weighted(x, np.ones(90)),
    "faded": lambda x: _weighted(x, 1 / np.arange(1, 121)),
    "cycle": lambda x: hpfilter(x, 100)[0],
    "waves": lambda x: bkfilter(x, 6, 32, 12),
    "change": lambda x: np.diff(x, prepend=0),
    "so_far": lambda x: np.concatenate([x[at : at + 40].cumsum() for at in range(0, len(x), 40)]),
    "noisy": lambda x: x,
}


def matrix_of(name, steps):
    """A linear filter's weights: a row per published point, a column per step."""
    return np.column_stack([ORACLES[name](impulse) for impulse in np.eye(steps)])
