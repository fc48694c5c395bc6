import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from privconv_plugin.dashboards.report.overview import read_overview
from privconv_plugin.operations.recovery import republish
from tests.support.streams.amounts import EXACT, assert_covered
from tests.support.streams.configs import START

pytestmark = pytest.mark.usefixtures("seeded_noise")

SUM = {"name": "sum", "type": "decayed_sum", "decay": "window", "span": "10m"}
RATE = {"name": "rate", "type": "ratio", "of": "sum", "over": {"kind": ["view"]}}
SHARE = RATE | {"name": "share", "over": {"kind": ["view", "click"]}}


def write_ads(workspace, campaigns, views=60, clicks=40, minutes=120):
    """Returns the rows, with the true `rate` and `share` of ten minutes, and the source."""
    levels = pl.DataFrame({"kind": ["view", "click"], "level": [views, clicks]})
    rows = levels.join(pl.DataFrame({"campaign": campaigns}), how="cross")
    rows = rows.join(pl.DataFrame({"minute": range(minutes)}), how="cross").sort("minute")
    rows = rows.with_columns(count=np.random.default_rng(0).poisson(rows["level"].to_numpy()))
    rows.with_columns(time=START + pl.duration(minutes="minute")).write_csv(workspace.events)
    own = pl.col("count").rolling_sum(10, min_samples=1).over("campaign", "kind")
    own, kinds = pl.col("own"), rows.with_columns(own=own)
    truth = kinds.with_columns(
        true_rate=own / own.filter(kind="view").sum().over("campaign", "minute"),
        true_share=own / own.sum().over("campaign", "minute"),
    )
    return truth, workspace.source(group_by={"campaign": campaigns, "kind": ["view", "click"]})


def joined(workspace, truth):
    return workspace.published().join(truth, on=["campaign", "kind", "minute"])


def test_with_faint_noise_it_is_the_quotient(workspace):
    truth, source = write_ads(workspace, ["a", "b"])
    workspace.run(2, source=source, filters=[SUM, RATE, SHARE], budget=EXACT)
    points = joined(workspace, truth)
    assert len(points) == len(truth)
    for name in ("rate", "share"):
        np.testing.assert_allclose(points[name], points[f"true_{name}"], atol=1e-4)
    assert points.filter(kind="view").select("rate", "rate_stderr").unique().rows() == [(1, 0)]


@pytest.mark.parametrize("mechanism", ["stream", "window"])
def test_the_band_holds_the_truth_also_where_the_numerator_is_in_the_denominator(
    workspace, mechanism
):
    truth, source = write_ads(workspace, [f"c{number}" for number in range(140)], 10, 40, 60)
    workspace.run(1, source=source, filters=[SUM, RATE, SHARE], mechanism=mechanism)
    points = joined(workspace, truth).filter(pl.col("minute") % 10 == 9, kind="click")
    for name in ("rate", "share"):
        assert_covered(points.with_columns(truth=f"true_{name}"), name)


def test_a_denominator_in_its_noise_leaves_the_value_out(workspace):
    _, source = write_ads(workspace, ["a", "b", "c"], views=3)
    workspace.run(2, source=source, filters=[SUM, RATE])
    points = workspace.published().sort("time", "campaign")
    views, clicks = points.filter(kind="view"), points.filter(kind="click")
    margin = (views["sum"].abs() / views["sum_stderr"] - 4).to_numpy()
    clear = abs(margin) > 0.01
    for field in ("rate", "rate_stderr"):
        np.testing.assert_array_equal(clicks[field].is_not_null().filter(clear), margin[clear] > 0)
    assert 0 < clicks["rate"].null_count() < len(clicks)


def test_it_is_free_and_can_be_backfilled(workspace):
    _, source = write_ads(workspace, ["a"])
    workspace.run(1, source=source, filters=[SUM])
    before = workspace.published()
    workspace.run(2, source=source, filters=[SUM, RATE])
    republish(workspace.config(source=source, filters=[SUM, RATE]), workspace.ledger)
    after = workspace.published().filter(pl.col("minute") < 60)
    assert_frame_equal(after.select(before.columns), before)
    clicks, views = (after.filter(pl.col("minute") > 3, kind=kind) for kind in ("click", "view"))
    np.testing.assert_allclose(clicks["rate"], clicks["sum"] / views["sum"], atol=1e-3)
    assert len({design["counts"].scale for _, design in workspace.designs()}) == 1


@pytest.mark.parametrize(
    "base",
    [
        {"type": "moving_average", "span": "10m"},
        {"type": "hp_trend", "smoothing": 10},
        {"type": "running_sum", "reset": "40m"},
    ],
    ids=lambda base: base["type"],
)
def test_a_group_that_joins_later_enters_the_total_once_it_has_a_value(workspace, base):
    _, source = write_ads(workspace, ["a", "b"], minutes=180)

    def run(hours, campaigns):
        share = RATE | {"over": {"campaign": campaigns}}
        own = source | {"group_by": source["group_by"] | {"campaign": campaigns}}
        workspace.run(hours, source=own, filters=[base | {"name": "sum"}, share], budget=EXACT)

    run(1, ["a"])
    run(3, ["a", "b"])
    points = workspace.published().filter(pl.col("minute") >= 60)
    total = pl.col("sum").sum().over("minute", "kind")
    points = points.with_columns(
        truth=pl.when(pl.len().over("minute") == 4).then(pl.col("sum") / total)
    )
    np.testing.assert_allclose(points["rate"], points["truth"], atol=1e-4)


def test_discovered_groups_and_the_report_have_it(workspace):
    truth, source = write_ads(workspace, ["a", "b"])
    source["group_by"]["campaign"] = "discover"
    settings = {"source": source, "filters": [SUM, RATE], "budget": EXACT}
    workspace.run(2, **settings)
    overview = read_overview(workspace.config(**settings), workspace.ledger)
    drawn = overview.lines["rate"].values[overview.groups.index(("b", "click"))]
    np.testing.assert_allclose(
        drawn, truth.filter(campaign="b", kind="click")["true_rate"], atol=1e-4
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"of": "sun"}, "Use one of sum"),
        ({"of": "rate"}, "must name a linear filter"),
        ({"over": {"site": "shop"}}, "Add it to `group_by`"),
        ({"over": {"campaign": ["sprung"]}}, "'sprung' of 'campaign', which no group has"),
        ({"over": {}}, "at least 1"),
        ({"weight": 2}, "Move weight to 'sum'"),
    ],
)
def test_bad_settings_are_refused(workspace, change, message):
    with pytest.raises(ValueError, match=message):
        workspace.config(filters=[SUM, RATE | {"over": {"campaign": "spring"}} | change])


@pytest.mark.parametrize("overwrite", [True, False])
def test_influxdb_gets_only_the_values_that_are_not_left_out(workspace, influx, overwrite):
    _, source = write_ads(workspace, ["a"])
    source["group_by"]["campaign"] = ["a", "quiet"]
    database = influx.new_database()
    sink = {"url": influx.url, "bucket": database, "measurement": "ads", "overwrite": overwrite}
    filters = [{"name": "sum", "type": "hp_trend", "smoothing": 1}, RATE]
    for hours in (1, 2):
        workspace.run(hours, source=source, sink=sink, filters=filters, budget=EXACT)
    clicks = influx.query("SELECT * FROM ads WHERE kind = 'click'", database)
    rates = [row["rate"] for row in clicks if row["campaign"] == "a"]
    assert len(rates) > 80
    assert np.mean(rates) == pytest.approx(2 / 3, abs=0.05)
    assert sum(row["rate"] is not None for row in clicks if row["campaign"] == "quiet") <= 1


def test_it_divides_one_counter_field_by_another(workspace):
    minute = pl.int_range(-1, 61, eager=True)
    readings = pl.DataFrame(
        {"minute": minute, "views": 900 + 50 * minute, "clicks": 7 + 2 * minute}
    )
    readings.select("views", "clicks", time=START + pl.duration(minutes="minute")).write_csv(
        workspace.events
    )
    source = workspace.source(field=["views", "clicks"], aggregate="counter", group_by={})
    rate = RATE | {"over": {"field": "views"}}
    workspace.run(1, source=source, filters=[SUM, rate], budget=EXACT)
    np.testing.assert_allclose(
        workspace.published().filter(field="clicks")["rate"], 0.04, atol=1e-4
    )
