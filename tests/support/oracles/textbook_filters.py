"""The filters from their definitions, sharing no code with the product. Lengths are in steps.

Time is the last axis, and NaN marks a step that has no value.
"""

import numpy as np
import scipy
from statsmodels.tsa.filters.bk_filter import bkfilter
from statsmodels.tsa.filters.hp_filter import hpfilter


def weighted_sum(counts, taps):
    return scipy.signal.lfilter(taps, [1.0], counts)


def exponential_sum(counts, half_life):
    return scipy.signal.lfilter([1.0], [1.0, -(0.5 ** (1 / half_life))], counts)


def _from_step(first, values):
    return np.where(np.arange(values.shape[-1]) >= first, values, np.nan)


def moving_average(counts, span):
    return _from_step(span - 1, weighted_sum(counts, np.ones(span) / span))


def running_sum(counts, reset):
    periods = np.split(counts, range(reset, counts.shape[-1], reset), axis=-1)
    return np.concatenate([period.cumsum(axis=-1) for period in periods], axis=-1)


def hp_trend(counts, smoothing):
    return np.apply_along_axis(lambda row: hpfilter(row, smoothing)[1], -1, counts)


def baxter_king(counts, low, high, lead):
    cycles = np.full(counts.shape, np.nan)
    cycles[..., lead:-lead] = np.apply_along_axis(bkfilter, -1, counts, low, high, lead)
    return cycles


def decayed_mean(values, span, factor):
    weights = factor ** np.arange(span)
    return _from_step(span - 1, weighted_sum(values, weights / weights.sum()))


def average_so_far(counts, span):
    filled = np.minimum(np.arange(counts.shape[-1]) + 1, span)
    return weighted_sum(counts, np.ones(span)) / filled


def volatility(counts, span, factor):
    return decayed_mean(np.abs(counts - average_so_far(counts, span)), span, factor)
