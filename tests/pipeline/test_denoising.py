"""`denoise: true` through the real pipeline, against the true counts."""

import itertools
import re
import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.filters.hp_filter import hpfilter

from privconv_plugin.operations.plan import plan_stream
from privconv_plugin.operations.recovery import republish, skip
from privconv_plugin.pipeline import batches
from privconv_plugin.pipeline.publish import patterns
from privconv_plugin.privacy.randomness import Seed
from tests.support.streams.configs import START
from tests.support.streams.workspace_fixtures import Workspace, hour

RECENT = {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "1h"}
KINDS = {
    "recent": RECENT,
    "each": {"type": "counts"},
    "hourly": {"type": "moving_average", "span": "1h"},
    "today": {"type": "running_sum", "reset": "2h"},
    "trend": {"type": "hp_trend", "smoothing": 1600},
    "change": {"type": "fir", "taps": [1, 0, -1]},
}


def twins(*names):
    """Each filter plain, and denoised as `<name>_d`."""
    plain = [KINDS[name] | {"name": name} for name in names]
    return plain + [spec | {"name": f"{spec['name']}_d", "denoise": True} for spec in plain]


def decayed(counts):
    return lfilter([1], [1, -(0.5 ** (1 / 60))], counts)


def true_values(name, counts):
    sums = counts.cumsum(axis=1)
    return {
        "recent": lambda: decayed(counts),
        "each": lambda: counts,
        "hourly": lambda: (sums - np.pad(sums, ((0, 0), (60, 0)))[:, :-60]) / 60,
        "today": lambda: counts.reshape(-1, 120).cumsum(axis=1).reshape(counts.shape),
        "trend": lambda: np.array([hpfilter(row, 1600)[1] for row in counts]),
        "change": lambda: lfilter([1, 0, -1], [1], counts),
    }[name]()


def poisson(rate, groups=16, steps=None, seed=0):
    return np.random.default_rng(seed).poisson(rate, (groups, steps or len(rate))).astype(float)


@pytest.fixture(autouse=True)
def same_noise(monkeypatch):
    """Call it to draw the same noise again."""

    def restart():
        serials = itertools.count()
        monkeypatch.setattr(Seed, "fresh", lambda: Seed(next(serials).to_bytes(32)))

    restart()
    return restart


class Groups(Workspace):
    """A group for each row of `counts`, in a Parquet file."""

    def __init__(self, folder, counts, step=timedelta(minutes=1), **source):
        folder.mkdir(exist_ok=True)
        super().__init__(folder, f"sqlite:///{folder / 'ledger.sqlite'}")
        self.names, self.step = [f"g{row:03}" for row in range(len(counts))], step
        self.steps = counts.shape[1]
        times = pl.datetime_range(START, START + step * (self.steps - 1), step, eager=True)
        self.grid = pl.DataFrame({"campaign": self.names}).join(times.to_frame("time"), how="cross")
        self.grid.with_columns(count=counts.ravel()).write_parquet(folder / "events.parquet")
        self._source = {"path": str(folder / "events.parquet")} | source

    def campaigns(self, *names):
        return super().campaigns(*names or self.names) | self._source

    def config(self, **overrides):
        return super().config(**{"source": self.campaigns()} | overrides)

    def fields(self):
        points = self.grid.join(
            self.published(), ["campaign", "time"], "left", maintain_order="left"
        )
        return {f.name: f.to_numpy().reshape(len(self.names), -1) for f in points}

    def release(self, filters, **overrides):
        self.run(self.steps * self.step / timedelta(hours=1), filters=filters, **overrides)
        return self.fields()


def score(fields, name, truth, since=0):
    """The squared error over the plain value's, and how often the band holds the truth."""
    known = ~np.isnan(fields[name]) & (np.arange(truth.shape[1]) >= since)
    plain, denoised = ((fields[field] - truth)[known] for field in (name, f"{name}_d"))
    held = np.abs(denoised) <= 1.96 * fields[f"{name}_d_stderr"][known]
    return np.mean(denoised**2) / np.mean(plain**2), held.mean()


@pytest.mark.parametrize("names", [[name] for name in KINDS] + [list(KINDS)], ids="+".join)
def test_sparse_counts_lose_most_of_their_error_and_keep_an_honest_band(tmp_path, names):
    counts = poisson(0.5, groups=32, steps=480)
    fields = Groups(tmp_path, counts).release(twins(*names))
    for name in names:
        ratio, held = score(fields, name, true_values(name, counts))
        assert ratio < 0.45, name
        # Noise that is shaped for a difference hides the level, so that band is a cautious one.
        assert 0.92 < held < (0.999 if name == "change" else 0.995), name
        assert (np.nanmin(fields[f"{name}_d"]) < 0) == (name == "change"), name
        np.testing.assert_array_equal(np.isnan(fields[name]), np.isnan(fields[f"{name}_d"]))


def test_no_kind_of_series_is_harmed_even_in_its_first_hours(tmp_path):
    random, steps = np.random.default_rng(1), 600
    kinds = [
        poisson(3_000, 6, steps),
        poisson(40, 6, steps),
        np.floor(random.pareto(0.8, (6, steps))),
        poisson(np.repeat([0, 300, 2, 40, 0, 9_000], 100), 6),
        np.tile([0, 0, 0, 0, 60.0], (6, steps // 5)),
    ]
    fields = Groups(tmp_path, np.vstack(kinds)).release(twins("recent"))
    for number, counts in enumerate(kinds):
        own = {name: field[6 * number : 6 * number + 6] for name, field in fields.items()}
        ratio, held = score(own, "recent", decayed(counts))
        assert ratio < 1.05, number
        assert held > 0.9, number


@pytest.mark.parametrize("name", ["recent", "each"])
@pytest.mark.parametrize("step", [180, 209, 239])
def test_a_burst_of_six_standard_errors_shows_at_once(tmp_path, name, step):
    counts = poisson(0.2, groups=64, steps=240)
    size = round(6 * {"recent": 8.86, "each": 4.22}[name])
    counts[:, step] += size
    fields = Groups(tmp_path, counts).release(twins(name))
    assert size == pytest.approx(6 * fields[f"{name}_stderr"][0, step], rel=0.05)
    missed = true_values(name, counts)[:, step] - fields[f"{name}_d"][:, step]
    assert missed.mean() < 0.2 * size


def test_the_value_follows_a_group_that_falls_silent(tmp_path):
    counts = poisson(np.repeat([8, 0], [480, 480]))
    fields = Groups(tmp_path, counts).release(twins("recent"))
    error = (fields["recent_d"] - decayed(counts))[:, 480:]
    assert np.abs(error.mean(axis=0)).max() < fields["recent_stderr"].max()
    assert fields["recent_d"][:, -1].mean() < 8


def test_a_daily_pattern_is_learnt_by_the_local_clock(tmp_path):
    # New York's clocks go forward on day 66. There are events in two local hours of each day.
    step, steps = timedelta(hours=1), 24 * 72
    times = pl.datetime_range(START, START + step * (steps - 1), step, eager=True)
    local_hour = times.dt.convert_time_zone("America/New_York").dt.hour()
    counts = poisson(np.where(local_hour.is_in([9, 17]), 5, 0), groups=8)
    ratios = {}
    for zone in ("America/New_York", "UTC"):
        settings = {"step": "1h", "window": "24h" if zone == "UTC" else "12h", "timezone": zone}
        fields = Groups(tmp_path / zone[:3], counts, step).release(twins("each"), **settings)
        ratios[zone], _ = score(fields, "each", counts, since=24 * 67)
    assert ratios["America/New_York"] < 0.06 < 0.12 < ratios["UTC"]


def test_a_weekly_pattern_is_learnt(tmp_path):
    step, counts = timedelta(days=1), poisson(np.tile([0, 0, 0, 0, 0, 0, 12], 16))
    fields = Groups(tmp_path, counts, step).release(twins("each"), step="1d", window="7d")
    assert score(fields, "each", counts, since=56)[0] < 0.4


def test_amounts_that_can_be_negative_stay_so(tmp_path):
    amounts = np.random.default_rng(0).uniform(-1, 0.6, (16, 480))
    groups = Groups(tmp_path, amounts, aggregate="value", clip=[-1, 1])
    fields = groups.release(twins("recent"))
    ratio, held = score(fields, "recent", decayed(amounts))
    assert fields["recent_d"][:, 240:].mean() == pytest.approx(-17, abs=3)
    assert ratio < 0.6
    assert held > 0.92


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_windows_with_noise_of_their_own(tmp_path, noise):
    counts = poisson(0.5, groups=32, steps=480)
    names, settings = ["recent", "trend", "hourly"], {"mechanism": "window", "window": "2h"}
    fields = Groups(tmp_path, counts).release(twins(*names), noise=noise, **settings)
    for name in names:
        truth = true_values(name, counts.reshape(-1, 120)).reshape(counts.shape)
        ratio, held = score(fields, name, truth)
        assert ratio < 0.5, name
        assert 0.92 < held < 0.995, name


def test_a_filter_that_reaches_back_further_than_the_estimate(tmp_path):
    counts, step = poisson(0.1, groups=48, steps=4_800), timedelta(seconds=1)
    slow = RECENT | {"half_life": "30m"}
    filters = [slow, slow | {"name": "recent_d", "denoise": True}]
    fields = Groups(tmp_path, counts, step).release(filters, step="1s", window="10m")
    truth = lfilter([1], [1, -(0.5 ** (1 / 1800))], counts)
    ratio, held = score(fields, "recent", truth, since=2_400)
    assert ratio < 0.5
    assert 0.9 < held < 0.995


@pytest.mark.parametrize("mechanism", ["stream", "window"])
def test_batching_changes_no_digit_across_epochs_gaps_and_new_groups(
    tmp_path, monkeypatch, same_noise, mechanism
):
    step, counts = timedelta(minutes=2), poisson(1, groups=3, steps=30 * 120)
    filters = twins("recent", "trend", "today")

    def publish(folder, every):
        same_noise()
        groups = Groups(tmp_path / folder, counts, step)
        settings = {"step": "2m", "window": "8h", "mechanism": mechanism, "filters": filters}
        stages = [
            (0, 32, {"source": groups.campaigns("g000", "g001")}),
            (32, 56, {}),
            (64, 80, {}),
            (80, 120, {"budget": {"epsilon": 0.5, "delta": 1e-6}}),
        ]
        for start, stop, edits in stages:
            if start == 64:
                skip(groups.config(**settings), hour(64), groups.ledger)
            for hours in [*range(start + every, stop, every), stop]:
                groups.run(hours, **settings | edits)
        return groups, groups.config(**settings | edits)

    groups, config = publish("at_once", 999)
    at_once = groups.published()
    assert at_once["recent_d"].count() == 30 * (3 * 112 - 32)
    assert publish("one_by_one", 8)[0].published().equals(at_once)
    groups.sink.unlink()
    monkeypatch.setattr(batches, "_WINDOWS", 2)
    republish(config, ledger_url=groups.ledger)
    assert groups.published().select(at_once.columns).equals(at_once)


@pytest.mark.parametrize(
    "edit",
    ["DELETE FROM {}", "UPDATE {} SET day = day + 1", "UPDATE {} SET pattern = zeroblob(96)"],
    ids=["missing", "of_another_day", "damaged"],
)
def test_a_stored_pattern_changes_no_digit(tmp_path, monkeypatch, edit):
    counts = poisson(np.tile([0, 0, 1, 9], 6), groups=2)
    groups = Groups(tmp_path, counts, timedelta(hours=6))
    settings = {"step": "6h", "window": "12h", "filters": twins("each")}
    groups.run(108, **settings)
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite", isolation_level=None)) as ledger:
        ledger.execute(edit.format("privconv_patterns"))
        groups.run(132, **settings)
        assert ledger.execute("SELECT day FROM privconv_patterns").fetchall() == [(5,)]
        with monkeypatch.context() as patch:
            patch.delattr(patterns, "learn_pattern")
            groups.run(144, **settings)
        published = groups.published()
        ledger.execute("DELETE FROM privconv_patterns")
    groups.sink.unlink()
    republish(groups.config(**settings), ledger_url=groups.ledger)
    assert groups.published().equals(published)


def test_what_was_learnt_is_kept_across_a_gap(tmp_path):
    counts = poisson(0.1, groups=32, steps=1_320)
    groups, filters = Groups(tmp_path, counts), twins("hourly")
    groups.run(20, filters=filters)
    skip(groups.config(filters=filters), hour(21), groups.ledger)
    stderr = groups.release(filters)["hourly_d_stderr"].mean(axis=0)
    assert stderr[-1] < 0.7 * stderr[59]


def test_it_is_added_and_backfilled_within_the_epoch(any_workspace):
    workspace, filters = any_workspace, twins("recent")
    share = {"name": "share", "type": "ratio", "of": "recent", "over": {"campaign": ["spring"]}}
    workspace.run(2, filters=filters[:1])
    plain, config = workspace.series("recent"), workspace.config(filters=[*filters, share])
    assert "epoch" not in "".join(plan_stream(config, workspace.ledger).changes)
    workspace.run(3, filters=[*filters, share])
    assert plan_stream(config, workspace.ledger).changes == []
    republish(config, ledger_url=workspace.ledger)
    denoised = workspace.series("recent_d")
    assert (len(workspace.designs()), len(denoised)) == (1, 180)
    np.testing.assert_array_equal(workspace.series("recent")[:120], plain)

    # The epoch has recorded the new name, so an edit to it leaves its past alone.
    edited = [filters[0], filters[1] | {"half_life": "2h"}]
    workspace.run(4, filters=edited)
    republish(workspace.config(filters=edited), ledger_url=workspace.ledger)
    assert len(workspace.designs()) == 2
    np.testing.assert_array_equal(workspace.series("recent_d")[:180], denoised)


def test_the_plan_says_what_is_biased(workspace, privconv):
    said = " ".join(privconv("plan", workspace.config_file(filters=twins("recent"))).out.split())
    assert re.search(r"Denoised: recent_d\..* is biased .* band is estimated", said)
    assert "enois" not in privconv("plan", workspace.config_file()).out


def test_other_types_refuse_it(workspace):
    with pytest.raises(ValueError, match="denoise does not apply to hp_cycle"):
        workspace.config(
            filters=[{"name": "a", "type": "hp_cycle", "period": "1h", "denoise": True}]
        )
