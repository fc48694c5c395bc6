"""What the pipeline publishes, against oracles."""

import itertools
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from privconv_plugin.pipeline import batches
from privconv_plugin.pipeline.run import run_stream
from privconv_plugin.privacy.randomness import Seed
from tests.pipeline.dashboard import FILTERS, ORACLES, RECENT, SWING, TREND
from tests.support.streams.workspace_fixtures import Workspace, clicks

NEGLIGIBLE = {"epsilon": 1e9, "delta": 1e-6}


def test_with_negligible_noise_each_filter_matches_its_oracle_across_windows(any_workspace):
    for hours in (1, 2, 5, 6):
        any_workspace.run(hours, filters=FILTERS, budget=NEGLIGIBLE)
    for campaign, seed in (("spring", 0), ("summer", 1)):
        counts = clicks(600, seed)[:360].astype(float)
        for name, oracle in ORACLES.items():
            published = any_workspace.series(name, campaign)
            np.testing.assert_allclose(published, oracle(counts), atol=0.01, err_msg=name)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_the_window_mechanism_filters_each_window_as_a_series_of_its_own(workspace, noise):
    settings = {"mechanism": "window", "noise": noise, "window": "2h", "budget": NEGLIGIBLE}
    workspace.run(2, filters=FILTERS, **settings)
    workspace.run(6, filters=FILTERS, **settings)
    windows = clicks(600)[:360].astype(float).reshape(3, 120)
    for name, oracle in ORACLES.items():
        expected = np.concatenate([oracle(window) for window in windows])
        np.testing.assert_allclose(workspace.series(name), expected, atol=0.01, err_msg=name)


def test_the_output_does_not_depend_on_how_windows_were_batched(tmp_path, monkeypatch):
    def publish(folder, stops):
        serials = itertools.count()
        monkeypatch.setattr(Seed, "fresh", lambda: Seed(next(serials).to_bytes(32)))
        folder.mkdir()
        workspace = Workspace(folder, f"sqlite:///{folder / 'ledger.sqlite'}")
        for hours in stops:
            workspace.run(hours, filters=FILTERS)
        return workspace.published()

    at_once = publish(tmp_path / "at_once", [7])
    hourly = publish(tmp_path / "hourly", range(1, 8))
    monkeypatch.setattr(batches, "_WINDOWS", 2)
    in_pairs = publish(tmp_path / "in_pairs", [3, 7])
    assert at_once.height == 2 * 420
    assert hourly.equals(at_once)
    assert in_pairs.select(at_once.columns).equals(at_once)


def test_late_data_changes_no_published_value_and_spends_nothing(any_workspace):
    any_workspace.run(3, filters=[RECENT, TREND, SWING])
    before, spent = any_workspace.sink.read_bytes(), any_workspace.status().spent
    any_workspace.write_counts(spring=clicks(600) + 1000, summer=clicks(600, seed=2))

    result = any_workspace.run(3, filters=[RECENT, TREND, SWING])

    assert (result.released, result.published) == (0, 0)
    assert any_workspace.sink.read_bytes() == before
    assert any_workspace.status().spent == spent


def test_a_later_run_revises_only_the_trend_and_never_rereads_a_window(workspace):
    filters = [RECENT, TREND, SWING, {"name": "noisy", "type": "counts"}]
    workspace.run(4, filters=filters)
    before = workspace.published()
    workspace.write_counts(spring=np.r_[np.full(240, 10**6), clicks(600)[240:]])
    workspace.run(5, filters=filters)
    after = workspace.published().filter(pl.col("minute") < 240)

    assert after.drop("trend", "trend_stderr").equals(before.drop("trend", "trend_stderr"))
    revised = after.filter(after["trend"] != before["trend"])["minute"]
    assert revised.min() > 60
    assert revised.max() == 239
    assert workspace.series("recent").max() < 2000


def test_an_empty_group_is_published_and_an_undeclared_one_is_not(workspace):
    workspace.write_counts(spring=clicks(120), secret=clicks(120))
    workspace.run(3)
    sizes = dict(workspace.published().group_by("campaign").len().iter_rows())
    assert sizes == {"spring": 180, "summer": 180}
    assert np.ptp(workspace.series("recent", "summer")) > 1
    assert "secret" not in workspace.sink.read_text()


def test_a_window_waits_for_its_end_and_its_lateness(workspace):
    now = datetime.now(UTC)
    start = (now - timedelta(hours=3, minutes=20)).replace(second=0, microsecond=0).isoformat()

    def released(lateness):
        config = workspace.config(start=start, lateness=lateness)
        return run_stream(config, until=now + timedelta(days=9)).released

    assert released("40m") == 2
    assert released("5m") == 1
    assert released("0s") == 0


def test_no_window_after_the_end_is_released(workspace):
    assert workspace.run(9, end="2026-01-01T02:30:00Z").released == 2


@pytest.mark.parametrize("mechanism", ["stream", "window"])
@pytest.mark.parametrize(("first_day", "hours"), [("2021-03-27", 23), ("2021-10-30", 25)])
def test_local_days_count_each_event_once(workspace, mechanism, first_day, hours):
    first = datetime.fromisoformat(first_day).replace(tzinfo=UTC) - timedelta(days=1)
    times = [(first + timedelta(hours=n)).isoformat() for n in range(24 * 6)]
    workspace.events.write_text("time,count\n" + "".join(f"{time},1\n" for time in times))
    config = workspace.config(
        start=first_day,
        timezone="Europe/Copenhagen",
        window="1d",
        step="1h",
        mechanism=mechanism,
        budget=NEGLIGIBLE,
        source=workspace.source(group_by={}),
        filters=[{"name": "today", "type": "running_sum", "reset": "1d"}],
    )
    for days in (3, 4):
        run_stream(config, until=first + timedelta(days=days, hours=3))
    expected = np.concatenate([np.arange(1, length + 1) for length in (24, hours, 24)])
    np.testing.assert_allclose(workspace.published()["today"], expected, atol=0.01)


def test_a_reset_must_fit_self_contained_windows_unless_there_is_only_one(workspace):
    settings = {
        "mechanism": "window",
        "filters": [{"name": "x", "type": "running_sum", "reset": "40m"}],
    }
    with pytest.raises(ValueError, match="reset must divide the window"):
        workspace.config(**settings)
    workspace.run(1, end="2026-01-01T01:00:00Z", budget=NEGLIGIBLE, **settings)
    np.testing.assert_allclose(
        workspace.series("x"), ORACLES["so_far"](clicks(600)[:60]), atol=0.01
    )
