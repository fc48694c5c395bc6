"""The designs against the least possible errors, at ε = 1, δ = 1e-6."""

import numpy as np
import pytest
import scipy

from privconv_plugin.mechanisms.covariance import CircularCovariance
from privconv_plugin.mechanisms.shaping import fft_size
from tests.support.oracles import textbook_filters
from tests.support.oracles.array_streams import (
    MU,
    minutes,
    spec_of,
    stream_covariance,
    stream_design,
    window_design,
    window_filter,
)

TIMELINE = minutes(60)
SIGMA = 4.2247
HOUR_SUM = {"type": "decayed_sum", "decay": "window", "span": "1h"}
DAY_SUM = HOUR_SUM | {"span": "1d"}
RECENT = {"type": "decayed_sum", "decay": "exponential", "half_life": "1h"}
TREND = {"type": "hp_trend", "smoothing": 1600}
TOTAL = {"type": "running_sum", "reset": "1d"}
DAY_TAPS = 0.5 ** (np.arange(60_000) / 1440)
HOUR_TAPS = DAY_TAPS[::24]


def steady_error(noise, taps):
    return noise.scale**2 * np.sum(scipy.signal.fftconvolve(noise.taps, taps) ** 2)


def hp_taps(step):
    return textbook_filters.hp_trend(scipy.signal.unit_impulse(801, step), 1600)


@pytest.mark.parametrize(
    ("settings", "taps", "bound", "target"),
    [
        (RECENT, HOUR_TAPS, 78.25, 1.01),
        (RECENT | {"half_life": "1d"}, DAY_TAPS, 170.9, 1.01),
        (HOUR_SUM, np.ones(60), 125.2, 1.03),
        (DAY_SUM, np.ones(1440), 276.6, 1.05),
        (TREND, hp_taps(400), 0.0561, 1.55),
    ],
    ids=["exponential 60", "exponential 1440", "window 60", "window 1440", "HP"],
)
def test_a_lone_filter_is_near_its_bound(settings, taps, bound, target):
    error = steady_error(stream_design([settings], TIMELINE)["counts"], taps)
    assert bound <= error <= target * bound
    filter_ = spec_of(settings).build(TIMELINE)
    assert filter_.least_error(fft_size(filter_.memory)) / MU**2 == pytest.approx(bound, rel=1e-3)


def test_the_newest_hp_point_is_better_than_with_white_noise():
    newest = hp_taps(0)
    error = steady_error(stream_design([TREND], TIMELINE)["counts"], newest)
    assert error < 0.7 * SIGMA**2 * np.sum(newest**2)


def test_a_lone_running_sum_over_1440_steps():
    filter_ = spec_of(TOTAL).build(TIMELINE)
    covariance = stream_covariance([(stream_design([TOTAL], TIMELINE), 0, range(48))], TIMELINE)
    assert filter_.variance(covariance, range(1440, 2880), 0).mean() <= 10.4 * SIGMA**2
    assert filter_.least_error(fft_size(1440)) == pytest.approx(9.1, abs=0.05)


def test_the_bound_of_a_running_sum_is_its_mean_singular_value_squared():
    singular = scipy.linalg.svdvals(np.tri(50))
    filter_ = spec_of(TOTAL | {"reset": "50m"}).build(TIMELINE)
    assert filter_.least_error(fft_size(50)) == pytest.approx(singular.mean() ** 2)


def test_the_window_mechanism_pads_a_running_sum_onto_its_nulls():
    day, steps = minutes(1440), range(1440)
    noise = window_design([TOTAL], day)["counts"]
    variance = window_filter(TOTAL, day).variance(CircularCovariance(noise, steps), steps, 0)
    papers = np.abs(np.fft.fft(np.ones(1440), 2880)).mean() ** 2
    np.testing.assert_allclose(variance, papers / MU**2, rtol=1e-4)


def test_four_filters_share_a_release_better_than_an_even_split():
    design = stream_design(
        [RECENT, DAY_SUM, {"type": "moving_average", "span": "1h"}, TREND], TIMELINE
    )
    for taps, bound in [
        (HOUR_TAPS, 78.25),
        (np.ones(1440), 276.6),
        (np.ones(60) / 60, 125.2 / 60**2),
        (hp_taps(400), 0.0561),
    ]:
        # An even split would cost each at least four times its bound.
        assert bound < steady_error(design["counts"], taps) < 2.2 * bound


def test_weight_moves_accuracy_towards_a_filter():
    even, tilted = (
        stream_design([RECENT | {"weight": weight}, TREND], TIMELINE)["counts"]
        for weight in (1, 100)
    )
    assert steady_error(tilted, HOUR_TAPS) < 1.01 * 78.25 < steady_error(even, HOUR_TAPS)
    assert steady_error(tilted, hp_taps(400)) > steady_error(even, hp_taps(400))


def test_running_sums_with_different_resets_get_noise_that_never_restarts():
    assert stream_design([TOTAL | {"reset": "1h"}] * 2, TIMELINE)["counts"].restart
    mixed = [TOTAL | {"reset": "1h"}, TOTAL | {"reset": "2h"}]
    assert not stream_design(mixed, TIMELINE)["counts"].restart
