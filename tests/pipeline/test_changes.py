"""Configs that are edited while a stream runs."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from privconv_plugin.errors import RefusalError
from privconv_plugin.operations.plan import plan_stream
from privconv_plugin.operations.recovery import republish, skip
from privconv_plugin.timeline import HOUR, Timeline
from tests.pipeline.dashboard import AVERAGE, ORACLES, RECENT, SWING, TREND
from tests.support.streams.workspace_fixtures import clicks, hour

NEGLIGIBLE = {"epsilon": 1e9, "delta": 1e-6}


def announced(workspace, **overrides):
    return " ".join(plan_stream(workspace.config(**overrides), workspace.ledger).changes)


def test_a_new_budget_applies_from_the_next_window(any_workspace):
    budget = {"epsilon": 0.5, "delta": 1e-6}
    any_workspace.run(2)
    before = any_workspace.published()
    assert announced(any_workspace) == ""
    assert "From 2026-01-01T02:00:00Z, the new budget" in announced(any_workspace, budget=budget)

    any_workspace.run(4, budget=budget)

    assert any_workspace.published().filter(pl.col("minute") < 120).equals(before)
    spent = any_workspace.status(budget=budget).spent
    assert [(span.start[11:16], span.end[11:16], span.epsilon) for span in spent] == [
        ("00:00", "02:00", 1.0),
        ("02:00", "04:00", 0.5),
    ]
    records = pl.read_csv(any_workspace.folder / "private_releases.csv")
    assert records.select("window", "epoch", "epsilon").rows() == [
        (0, 1, 1.0),
        (1, 1, 1.0),
        (2, 2, 0.5),
        (3, 2, 0.5),
    ]


def test_a_new_linear_filter_looks_back_over_earlier_epochs(workspace):
    workspace.run(2, budget=NEGLIGIBLE)
    edited = {"filters": [RECENT, AVERAGE, SWING], "budget": NEGLIGIBLE}
    assert "average is added" in announced(workspace, **edited)
    workspace.run(3, **edited)

    counts = clicks(600)[:180].astype(float)
    expected = ORACLES["average"](counts)[-60:]
    np.testing.assert_allclose(workspace.series("average"), expected, atol=0.01)
    # Volatility needs a release of its own, so its span fills from the change.
    expected = ORACLES["swing"](counts)[-41:]
    np.testing.assert_allclose(workspace.series("swing"), expected, atol=0.01)


def test_reordering_filters_or_groups_changes_nothing(workspace):
    workspace.run(1, filters=[RECENT, AVERAGE], budget=NEGLIGIBLE)
    reordered = {
        "filters": [AVERAGE, RECENT],
        "source": workspace.campaigns("summer", "spring"),
        "budget": NEGLIGIBLE,
    }
    assert announced(workspace, **reordered) == ""
    workspace.run(2, **reordered)
    assert len(workspace.designs()) == 1
    expected = ORACLES["recent"](clicks(600)[:120])
    np.testing.assert_allclose(workspace.series("recent"), expected, atol=0.01)


def test_groups_join_leave_and_return_at_the_next_window(any_workspace):
    def run(hours, *campaigns):
        any_workspace.run(hours, source=any_workspace.campaigns(*campaigns), budget=NEGLIGIBLE)

    run(1, "spring")
    edited = {"source": any_workspace.campaigns("summer"), "budget": NEGLIGIBLE}
    assert "new groups are published: 1" in announced(any_workspace, **edited)
    assert "no longer published: 1" in announced(any_workspace, **edited)
    run(2, "summer")
    run(3, "spring", "summer")

    spring, summer, recent = clicks(600), clicks(600, seed=1), ORACLES["recent"]
    expected = np.r_[recent(spring[:60]), recent(spring[120:180])]
    np.testing.assert_allclose(any_workspace.series("recent"), expected, atol=0.01)
    expected = recent(summer[60:180])
    np.testing.assert_allclose(any_workspace.series("recent", "summer"), expected, atol=0.01)


def test_the_mechanism_can_change_and_change_back(workspace):
    for hours, mechanism in ((2, "stream"), (4, "window"), (6, "stream")):
        workspace.run(hours, mechanism=mechanism, budget=NEGLIGIBLE)
    parts = np.split(clicks(600)[:360], [120, 180, 240])
    expected = np.concatenate([ORACLES["recent"](part) for part in parts])
    np.testing.assert_allclose(workspace.series("recent"), expected, atol=0.01)


@pytest.mark.parametrize(
    ("key", "edit"),
    [
        ("start", {"start": "2025-12-31T23:00:00Z"}),
        ("start", {"start": "2026-01-01T00:30:00Z"}),
        ("step", {"step": "2m"}),
        ("window", {"window": "30m"}),
        ("timezone", {"timezone": "Europe/Berlin"}),
        ("source.aggregate", {"aggregate": "count"}),
        ("source.field", {"field": "visits"}),
        ("source.where", {"where": {"site": "shop"}}),
    ],
)
def test_changing_what_a_step_means_is_refused_with_the_remedy(workspace, key, edit):
    workspace.run(2)
    before = workspace.sink.read_bytes()
    overrides = {"source": workspace.source(**edit)} if key.startswith("source.") else edit

    with pytest.raises(RefusalError, match=f"{key} was .* Change it back"):
        workspace.run(4, **overrides)

    assert workspace.sink.read_bytes() == before
    assert workspace.status().released == 2
    assert key in plan_stream(workspace.config(**overrides), workspace.ledger).warnings[0]


@pytest.mark.parametrize("shift", [HOUR / 2, -HOUR / 2])
def test_new_time_zone_rules_cannot_move_a_released_edge(workspace, monkeypatch, shift):
    workspace.run(2)
    true_start = Timeline.window_start

    def moved(timeline, window):
        return true_start(replace(timeline, start=timeline.start + shift), window)

    monkeypatch.setattr(Timeline, "window_start", moved)
    with pytest.raises(RefusalError, match=r"time-zone rules .* `privconv skip`"):
        workspace.run(5)
    skip(workspace.config(), hour(3) + shift, workspace.ledger)
    assert workspace.run(6).released >= 2


WAVES = {"type": "baxter_king", "low": "6m", "high": "32m", "lead": "12m"}


@pytest.mark.parametrize(
    ("old", "new"),
    [(RECENT, TREND), (TREND, TREND | {"smoothing": 100}), (WAVES, WAVES | {"lead": "30m"})],
)
def test_an_edited_filter_goes_on_where_the_old_one_stopped(workspace, old, new):
    workspace.run(3, filters=[old | {"name": "x"}])
    before = workspace.published()
    workspace.run(5, filters=[new | {"name": "x"}])
    after = workspace.published()
    assert after.head(len(before)).equals(before)
    assert len(after) > len(before)
    assert set(workspace.published("spring")["minute"].diff().drop_nulls()) == {1}
    republish(workspace.config(filters=[new | {"name": "x"}]), workspace.ledger)
    assert workspace.published().equals(after)


def test_a_new_weight_lets_a_trend_settle_across_the_change(workspace):
    workspace.run(3, filters=[TREND], budget=NEGLIGIBLE)
    workspace.run(5, filters=[TREND | {"weight": 2}], budget=NEGLIGIBLE)
    expected = ORACLES["trend"](clicks(600)[:300].astype(float))
    np.testing.assert_allclose(workspace.series("trend"), expected, atol=0.01)


def test_the_run_that_applies_an_edit_says_so_once(workspace):
    edited = {"filters": [RECENT | {"half_life": "2m"}]}
    workspace.run(1, filters=[RECENT])
    (warning,) = workspace.run(2, **edited).warnings
    assert "may jump at 2026-01-01T01:00:00Z. New epoch: recent was edited." in warning
    assert workspace.run(3, **edited).warnings == ()
