from pathlib import Path

import numpy as np
import polars as pl
import pytest

from privconv_plugin.arrays import power_response
from privconv_plugin.config.loader import load_config
from privconv_plugin.filters.base import Context
from privconv_plugin.filters.exact import exact_values
from privconv_plugin.filters.linear import Series
from privconv_plugin.operations.plan import plan_stream
from tests.support.oracles import textbook_filters as textbook
from tests.support.oracles.array_streams import (
    MU,
    fixed_seeds,
    minutes,
    noise_matrix,
    publish,
    release,
    spec_of,
    stream_covariance,
    stream_design,
    window_design,
    window_filter,
)

pytestmark = pytest.mark.usefixtures("seeded_noise")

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


@pytest.mark.parametrize("mechanism", ["stream", "window"])
def test_the_band_holds_the_true_volatility_of_any_series(workspace, mechanism):
    minutes_ = np.arange(60)
    shapes = {"empty": 0 * minutes_, "rare": poisson(0.3, 1, 60)[0], "ramp": 5 * minutes_}
    series = {f"{name} {copy}": counts for name, counts in shapes.items() for copy in range(60)}
    workspace.write_counts(**series)
    swing = SWING | {"name": "swing", "span": "20m"}
    source = workspace.campaigns(*series) | {"aggregate": "sum"}
    workspace.run(1, source=source, filters=[swing], mechanism=mechanism)
    published = workspace.published()
    for name, counts in shapes.items():
        points = published.filter(pl.col("campaign").str.starts_with(name))
        truth = textbook.volatility(counts.astype(float), 20, 0.94)[points["minute"].to_numpy()]
        assert ((points["swing"] - truth).abs() <= 1.96 * points["swing_stderr"]).mean() > 0.935


def test_the_averages_share_of_the_band_matches_a_dense_matrix():
    timeline, context = minutes(12), Context({"x": spec_of(SWING | {"span": "4m"})}, minutes(12))
    batches = [(stream_design([SWING | {"span": "4m"}], timeline), 0, range(2))]
    averages = np.array([np.eye(24)[max(t - 3, 0) : t + 1].mean(axis=0) for t in range(24)])
    each = np.sum((averages @ noise_matrix(batches, timeline)) ** 2, axis=1)
    stated = (
        context.build("x").parts[1].variance(stream_covariance(batches, timeline), range(24), 0)
    )
    np.testing.assert_allclose(stated, textbook.decayed_mean(each, 4, 0.94)[3:], rtol=1e-5)


@pytest.mark.parametrize("path", ["configs/ad_clicks.yaml", "privconv_plugin/demo/ad_clicks.yaml"])
def test_the_examples_show_a_signal_even_at_two_clicks_a_minute(path):
    config = load_config(Path(__file__).parents[2] / path)
    (stderr,) = (error.stderr for error in plan_stream(config).filters if error.name == "swing")
    swing = exact_values(config.statistics["swing"], range(1440), poisson(2, 1, 1440))
    assert np.nanmin(swing) > 4 * stderr
