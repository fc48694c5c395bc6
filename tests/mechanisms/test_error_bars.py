"""Stated variances against the rows of W·M, with M from the release code and W from the filter."""

from functools import cache

import numpy as np
import pytest

from privconv_plugin.filters.linear import Series
from privconv_plugin.mechanisms.covariance import CircularCovariance
from tests.support.oracles.array_streams import (
    MU,
    SMALL_FILTERS,
    minutes,
    noise_matrix,
    publish,
    spec_of,
    stream_covariance,
    stream_design,
    window_design,
    window_filter,
)

TIMELINE = minutes(12)
# For each epoch: the filter that its noise is shaped for, its share of μ, and its windows.
HISTORIES = {
    "few taps": [("exponential", 1, 9)],
    "many taps": [("window", 1, 9)],
    "restarting": [("total", 1, 9)],
    "white": [("counts", 1, 9)],
    "epochs": [("window", 1, 3), ("total", 2, 1), ("trend", 0.5, 1), ("exponential", 1, 4)],
}


@cache
def history(name, origin):
    batches, first = [], 0
    for shaped_for, share, windows in HISTORIES[name]:
        design = stream_design([SMALL_FILTERS[shaped_for]], TIMELINE, share * MU)
        batches.append((design, first, range(first, first + windows)))
        first += windows
    return batches, noise_matrix(batches, TIMELINE, origin=origin)


@pytest.mark.parametrize("origin", [0, 12])
@pytest.mark.parametrize("noise", HISTORIES)
@pytest.mark.parametrize("name", SMALL_FILTERS)
def test_every_window_from_the_first_has_the_dense_variance(name, noise, origin):
    batches, matrix = history(noise, origin)
    filter_ = spec_of(SMALL_FILTERS[name]).build(TIMELINE)
    for stop in range(origin // 12 + 1, 10):
        so_far = [(d, epoch, range(w.start, min(w.stop, stop))) for d, epoch, w in batches]
        covariance = stream_covariance(so_far, TIMELINE, origin=origin)
        dense = (publish(filter_, TIMELINE, matrix.T[:, : 12 * stop], origin) ** 2).sum(axis=0)
        for steps in (range(12 * stop - 12, 12 * stop), range(origin, 12 * stop)):
            stated = filter_.variance(covariance, steps, origin)
            np.testing.assert_allclose(stated, dense[filter_.outputs(steps, origin)], rtol=1e-5)


@pytest.mark.parametrize("name", ["trend", "cycle"])
def test_hp_has_the_dense_variance_in_windows_of_one_step(name):
    timeline = minutes(1)
    filter_ = spec_of(SMALL_FILTERS[name]).build(timeline)
    design = stream_design([SMALL_FILTERS[name]], timeline)
    for steps in range(1, 7):
        batches = [(design, 0, range(steps))]
        dense = (publish(filter_, timeline, noise_matrix(batches, timeline).T) ** 2).sum(axis=0)
        stated = filter_.variance(stream_covariance(batches, timeline), range(steps - 1, steps), 0)
        np.testing.assert_allclose(stated, dense, rtol=1e-6)


@pytest.mark.parametrize("kind", ["gaussian", "laplace"])
@pytest.mark.parametrize("company", [[], ["window"]], ids=["alone", "padded for another"])
@pytest.mark.parametrize("steps", [9, 24])
@pytest.mark.parametrize("name", SMALL_FILTERS)
def test_the_window_mechanism_has_the_dense_variance(name, steps, company, kind):
    timeline, window = minutes(steps), range(steps)
    design = window_design([SMALL_FILTERS[own] for own in (name, *company)], timeline, kind=kind)
    filter_ = window_filter(SMALL_FILTERS[name], timeline)
    noise = design[filter_.channel]
    matrix = noise_matrix([(design, 0, range(1))], timeline, filter_.channel)
    weights = filter_.apply(Series(matrix.T, steps - noise.size, 0), window)
    dense = (weights**2).sum(axis=0) * (2 if kind == "laplace" else 1)
    stated = filter_.variance(CircularCovariance(noise, window), window, 0)
    np.testing.assert_allclose(stated, dense, rtol=1e-5)
