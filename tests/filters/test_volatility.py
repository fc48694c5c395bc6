import numpy as np
import pytest

from privconv_plugin.arrays import power_response
from privconv_plugin.filters.base import Context
from privconv_plugin.filters.linear import Series
from tests.support.oracles import textbook_filters as textbook
from tests.support.oracles.array_streams import (
    MU,
    fixed_seeds,
    minutes,
    publish,
    release,
    spec_of,
    stream_design,
    window_design,
    window_filter,
)

SWING = {"type": "volatility", "span": "1h", "factor": 0.94}


def poisson(rate, rows, steps):
    return np.random.default_rng(0).poisson(rate, (rows, steps)).astype(float)


def streamed(counts, mu):
    timeline = minutes(20)
    design, windows = stream_design([SWING], timeline, mu), counts.shape[1] // 20
    batches = [(design, 0, range(window, window + 1)) for window in range(3)]
    noisy = release(
        [*batches, (design, 0, range(3, windows))], timeline, counts, fixed_seeds(windows)
    )
    filter_ = spec_of(SWING).build(timeline)
    return publish(filter_, timeline, noisy[filter_.channel])


def in_one_window(counts, mu):
    steps = counts.shape[1]
    timeline = minutes(steps)
    design, filter_ = window_design([SWING], timeline, mu), window_filter(SWING, timeline)
    noisy = release([(design, 0, range(1))], timeline, counts, fixed_seeds(1))[filter_.channel]
    values = filter_.apply(Series(noisy, steps - noisy.shape[1], 0), range(steps))
    return np.pad(values, ((0, 0), (59, 0)), constant_values=np.nan)


@pytest.mark.parametrize("run", [streamed, in_one_window])
def test_with_faint_noise_both_stages_give_the_definition(run):
    counts = poisson(20, 2, 300)
    np.testing.assert_allclose(run(counts, 1e7), textbook.volatility(counts, 60, 0.94), atol=1e-4)


@pytest.mark.parametrize("run", [streamed, in_one_window])
@pytest.mark.parametrize("rate", [2, 200])
def test_the_total_error_is_small_from_the_first_value_on(run, rate):
    counts = poisson(rate, 400, 480)
    errors = (run(counts, MU) - textbook.volatility(counts, 60, 0.94))[:, 59:]
    assert np.mean(errors**2) < 0.25
    # A window's first averages are of a few steps, so its first values have the most bias.
    assert np.mean(errors**2, axis=0).max() < 0.5


def test_alone_the_first_stage_gets_a_tenth():
    assert stream_design([SWING], minutes(60))["counts"].mu ** 2 == pytest.approx(MU**2 / 10)


def test_in_a_window_each_average_asks_for_accuracy_by_its_weight_in_the_outputs():
    context = Context({"swing": spec_of(SWING | {"span": "5m"})}, minutes(8), is_stream=False)
    uses = np.nanmean(textbook.decayed_mean(np.eye(8), 5, 0.94), axis=1)
    lengths = [1, 2, 3, 4, 5, 5, 5, 5]
    wanted = uses @ [power_response(np.ones(length) / length, 8) for length in lengths]
    np.testing.assert_allclose(context.build("swing").parts[1].demands(8)[0].power, wanted)


def test_a_half_life_is_another_way_to_give_the_factor():
    by_half_life = spec_of({"type": "volatility", "span": "1h", "half_life": "10m"})
    taps = by_half_life.build(minutes(60)).taps
    assert (taps[10] / taps[0], taps.sum()) == pytest.approx((0.5, 1))
