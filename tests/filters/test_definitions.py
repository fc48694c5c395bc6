"""Each filter, run window by window from its stated memory, against its definition."""

import numpy as np
import pytest

from privconv_plugin.filters.base import LinearSpec
from privconv_plugin.filters.hodrick_prescott import solve_trend
from privconv_plugin.filters.linear import Series
from tests.support.oracles import textbook_filters as textbook
from tests.support.oracles.array_streams import (
    SMALL_FILTERS,
    minutes,
    publish,
    spec_of,
    window_filter,
)

DEFINITIONS = {
    "exponential": lambda x: textbook.exponential_sum(x, 3),
    "factor": lambda x: textbook.weighted_sum(x, 0.9 ** np.arange(7)),
    "window": lambda x: textbook.weighted_sum(x, np.ones(15)),
    "polynomial": lambda x: textbook.weighted_sum(x, np.arange(1, 21) ** -1.5),
    "average": lambda x: textbook.moving_average(x, 5),
    "trend": lambda x: textbook.hp_trend(x, 1600),
    "rough_trend": lambda x: textbook.hp_trend(x, 0.5),
    "cycle": lambda x: x - textbook.hp_trend(x, (2 - 2 * np.cos(2 * np.pi / 8)) ** -2),
    "band": lambda x: textbook.baxter_king(x, 3, 9, 4),
    "total": lambda x: textbook.running_sum(x, 8),
    "fir": lambda x: textbook.weighted_sum(x, [0.5, -2, 0, 1]),
    "counts": lambda x: x,
    "swing": lambda x: textbook.decayed_mean(x, 6, 0.8),
}


def counts(steps):
    rate = 40 + 30 * np.sin(np.arange(steps) / 25)
    return np.random.default_rng(0).poisson(rate, (2, steps)).astype(float)


def test_every_linear_filter_has_a_definition_here():
    assert {type(spec_of(SMALL_FILTERS[name])) for name in DEFINITIONS} >= set(
        LinearSpec.__subclasses__()
    )


@pytest.mark.parametrize("window_steps", [1, 7, 60, 840])
@pytest.mark.parametrize("name", DEFINITIONS)
def test_no_seam_shows_at_a_windows_edge(name, window_steps):
    timeline, values = minutes(window_steps), counts(840)
    published = publish(spec_of(SMALL_FILTERS[name]).build(timeline), timeline, values)
    np.testing.assert_allclose(published, DEFINITIONS[name](values), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_series_that_begins_late_is_filtered_from_there(name):
    timeline, values = minutes(12), counts(120)
    published = publish(spec_of(SMALL_FILTERS[name]).build(timeline), timeline, values, origin=24)
    assert np.isnan(published[:, :24]).all()
    np.testing.assert_allclose(published[:, 24:], DEFINITIONS[name](values[:, 24:]), atol=1e-4)


def test_a_running_sum_resets_by_the_streams_start_and_not_by_its_groups():
    timeline = minutes(12)
    filter_ = spec_of(SMALL_FILTERS["total"]).build(timeline)
    published = publish(filter_, timeline, np.ones((1, 24)), origin=12)
    assert published[0, 12:].tolist() == [1, 2, 3, 4, 1, 2, 3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize("steps", [9, 40])
@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_self_contained_window_is_filtered_as_a_finite_series(name, steps):
    filter_, values = window_filter(SMALL_FILTERS[name], minutes(steps)), counts(steps)
    series = Series(np.pad(values, ((0, 0), (filter_.padding, 0))), -filter_.padding, 0)
    published = np.full(values.shape, np.nan)
    published[:, filter_.outputs(range(steps), 0)] = filter_.apply(series, range(steps))
    np.testing.assert_allclose(published, DEFINITIONS[name](values), atol=1e-6)


def test_hp_revises_its_newest_points_to_the_trend_of_the_series_so_far():
    timeline, values = minutes(60), counts(600)
    filter_ = spec_of(SMALL_FILTERS["trend"]).build(timeline)
    earlier, later = (publish(filter_, timeline, values[:, :stop]) for stop in (540, 600))
    np.testing.assert_allclose(earlier, textbook.hp_trend(values[:, :540], 1600), atol=1e-4)
    settled = 540 - filter_.unsettled
    np.testing.assert_array_equal(later[:, :settled], earlier[:, :settled])
    assert np.abs(later[:, 539] - earlier[:, 539]).min() > 0.01


def test_hp_halves_a_cycle_of_its_period():
    timeline, wave = minutes(2_000), np.sin(2 * np.pi * np.arange(2_000) / 40)[None]
    trend = publish(spec_of({"type": "hp_trend", "period": "40m"}).build(timeline), timeline, wave)
    np.testing.assert_allclose(trend[:, 500:1500], wave[:, 500:1500] / 2, atol=1e-6)


@pytest.mark.parametrize("smoothing", [0.1, 1600, 1e8, 1e13])
def test_hp_keeps_a_straight_line_at_every_allowed_smoothing(smoothing):
    line = 1e6 + 3.7 * np.arange(5_000)[None]
    np.testing.assert_allclose(solve_trend(line, smoothing), line, rtol=1e-7)
