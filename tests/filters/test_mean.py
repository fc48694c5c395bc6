import numpy as np
import polars as pl
import pytest

from privconv_plugin.operations.plan import plan_stream
from privconv_plugin.operations.recovery import republish
from tests.support.streams.amounts import EXACT, assert_covered, with_truth, write_payments

pytestmark = pytest.mark.usefixtures("seeded_noise")

BASKET = {"name": "basket", "type": "mean", "span": "10m"}
MEAN = pl.col("amount").mean()
GROUPS = [f"g{number}" for number in range(300)]


@pytest.mark.parametrize(
    "settings",
    [{}, {"mechanism": "window"}, {"protect": {"person": "user", "max_events": 2}}],
    ids=["stream", "window", "people"],
)
def test_with_faint_noise_it_is_the_mean_clipped_amount(workspace, settings):
    rows, source = write_payments(workspace, 300, 2, ["a", "b"], clip=(20, 90))
    workspace.run(2, source=source, filters=[BASKET], budget=EXACT, **settings)
    points = with_truth(workspace.published(), rows, 10, MEAN)
    assert len(points) == 24
    np.testing.assert_allclose(points["basket"], points["truth"], atol=0.01)


def test_a_half_life_weighs_each_event_by_its_age(workspace):
    rows, source = write_payments(workspace, 300, 2, ["a"])
    fading = {"name": "basket", "type": "mean", "half_life": "7m"}
    workspace.run(2, source=source, filters=[fading], budget=EXACT)
    expected = np.average(rows["amount"], weights=0.5 ** ((119 - rows["minute"].to_numpy()) / 7))
    assert workspace.series("basket", "a")[-1] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("centre", [50, 185])
def test_the_band_holds_the_truth_across_runs_and_blocks(workspace, centre):
    def amounts(generator, size):
        return generator.normal(centre, 10, size)

    rows, source = write_payments(workspace, 1_800, 1, GROUPS, amounts)
    settings = {"source": source, "filters": [BASKET], "window": "20m"}
    for hours in (1 / 3, 1):
        workspace.run(hours, **settings)
    points = with_truth(workspace.published(), rows, 10, MEAN)
    assert_covered(points, "basket")
    if centre == 50:
        (planned,) = plan_stream(workspace.config(**settings), volume=300).filters
        assert points["basket_stderr"].median() == pytest.approx(planned.stderr, rel=0.05)


def test_it_stays_within_clip_and_is_left_out_where_events_are_few(workspace):
    top = 0.123456789
    _, source = write_payments(workspace, [3_000, 0], 2, ["busy", "empty"], clip=(0, top))
    workspace.run(2, source=source, filters=[BASKET])
    assert workspace.series("basket", "busy").max() == top
    # Noise alone passes for events at 3 points in 100,000.
    assert len(workspace.published("empty")) <= 3


def test_alone_it_releases_one_channel_with_the_whole_budget(workspace):
    _, source = write_payments(workspace, 10, 1, ["a"])
    workspace.run(1, source=source, filters=[BASKET, BASKET | {"name": "slow", "span": "1h"}])
    ((_, design),) = workspace.designs()
    assert {name: noise.mu for name, noise in design.items()} == {
        "moments:0,200": pytest.approx(1 / 4.2247, rel=1e-4)
    }


def test_a_new_clip_starts_it_afresh_and_another_span_is_backfilled(workspace):
    rows, source = write_payments(workspace, 600, 2, ["a"])
    workspace.run(1, source=source, filters=[BASKET], budget=EXACT)
    filters = [BASKET, BASKET | {"name": "slow", "span": "2h"}]
    settings = {"source": source | {"clip": [0, 30]}, "filters": filters, "budget": EXACT}
    workspace.run(2, **settings)
    republish(workspace.config(**settings), workspace.ledger)
    first, second = (rows.filter(pl.col("minute") // 60 == hour)["amount"] for hour in (0, 1))
    slow = workspace.series("slow", "a")
    assert slow[[59, 119]] == pytest.approx([first.mean(), second.clip(0, 30).mean()], abs=0.01)


@pytest.mark.parametrize(
    ("source", "message"),
    [({}, "`aggregate: value`"), ({"aggregate": "value", "clip": [1e9, 1e9 + 1]}, "Widen it")],
)
def test_a_source_that_cannot_give_a_mean_is_refused(workspace, source, message):
    with pytest.raises(ValueError, match=message):
        workspace.config(source=workspace.source(**source), filters=[BASKET])
