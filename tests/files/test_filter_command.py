import io
import tempfile
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from statsmodels.tsa.filters.hp_filter import hpfilter

START = datetime(2024, 1, 1, tzinfo=UTC)
COUNTS = "{name: n, type: counts}"


@pytest.fixture
def privconv_filter(tmp_path, monkeypatch, privconv):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PRIVCONV_LEDGER", f"sqlite:///{tmp_path}/ledger.sqlite")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def run(counts, *filters, **options):
        times = [START + timedelta(hours=hour) for hour in range(len(counts))]
        pl.DataFrame({"time": times, "count": counts, "user": "u"}).write_csv("in.csv")
        usual = {"start": START, "end": times[-1] + timedelta(hours=1), "step": "1h"}
        usual |= {"epsilon": 1, "delta": 1e-6, "field": "count"}
        arguments = [f"--{key}={value}" for key, value in (usual | options).items()]
        arguments += [f"--filter={text}" for text in filters]
        return privconv("filter", "in.csv", *arguments)

    return run


def table(text):
    return pl.read_csv(io.StringIO(text), infer_schema_length=None)


def test_a_long_series_matches_the_oracles_within_its_error_bars(privconv_filter):
    counts = np.random.default_rng(0).integers(0, 1_000_000, 20_000)
    filters = (
        "{name: t, type: hp_trend, smoothing: 1600}",
        "name: m, type: moving_average, span: 3h",
    )
    code, out, _ = privconv_filter(counts, *filters)
    assert code == 0
    rows = table(out)
    assert rows.columns == ["time", "t", "t_stderr", "m", "m_stderr"]
    assert rows["time"][0] == "2024-01-01T00:00:00Z"
    # 40,000 errors all stay within 7 standard errors but for a chance of 1e-7.
    assert ((rows["t"] - hpfilter(counts, 1600)[1]).abs() < 7 * rows["t_stderr"]).all()
    average = np.convolve(counts, np.ones(3) / 3, "valid")
    assert (np.abs(rows["m"][2:].to_numpy() - average) < 7 * rows["m_stderr"][2:].to_numpy()).all()
    assert max(rows["t_stderr"].max(), rows["m_stderr"].max()) < 10


def test_noise_has_its_stated_size_and_is_new_each_time(privconv_filter, tmp_path):
    runs = [privconv_filter([5] * 2000, COUNTS) for _ in range(2)]
    first, second = (table(out) for _, out, _ in runs)
    assert first["n_stderr"].to_list() == pytest.approx([4.2247] * 2000, rel=0.005)
    # 10% is over six standard errors of either estimate: a false alarm below 1e-8. Noise that was
    # 30% off, or the same in both runs, would fail.
    assert (first["n"] - 5).pow(2).mean() ** 0.5 == pytest.approx(4.2247, rel=0.1)
    assert (first["n"] - second["n"]).std() == pytest.approx(4.2247 * 2**0.5, rel=0.1)
    assert all("No ledger protects a repeat" in err for *_, err in runs)
    assert [file.name for file in tmp_path.iterdir()] == ["in.csv"]


def test_output_file_with_people_and_laplace(privconv_filter, tmp_path):
    options = {"source": "{aggregate: count}", "protect": "{person: user, max_events: 2}"}
    options |= {"noise": "laplace", "output": "out.parquet"}
    code, out, err = privconv_filter([1] * 5, COUNTS, **options)
    assert (code, out) == (0, "")
    assert "each person" in err
    written = (tmp_path / "out.parquet").read_bytes()
    assert pl.read_parquet(written)["time"].to_list() == [
        START + timedelta(hours=hour) for hour in range(5)
    ]
    assert privconv_filter([1] * 5, COUNTS, **options)[0] == 2
    assert (tmp_path / "out.parquet").read_bytes() == written


def test_the_stated_range_and_groups_shape_the_output(privconv_filter):
    days = {"start": "2024-03-30", "end": "2024-04-02", "step": "1d", "timezone": "Europe/Berlin"}
    _, out, _ = privconv_filter([1], COUNTS, source="group_by: {user: [x, y]}", **days)
    times = ["2024-03-29T23:00:00Z", "2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z"]
    assert table(out).select("time", "user").rows() == [(t, user) for t in times for user in "xy"]


def test_discovering_no_group_gives_a_header(privconv_filter):
    source = "{aggregate: count, group_by: {user: discover}}"
    assert privconv_filter([1], COUNTS, source=source, delta=1e-9)[:2] == (
        0,
        "time,user,n,n_stderr\n",
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("{name: t, type: hp_trnd}", {}, "--filter number 1 type: Did you mean `hp_trend`"),
        ("{name: t", {}, "--filter: This is not valid YAML"),
        ("{name: m, type: moving_average, span: 1d}", {}, "--filter number 1"),
        (COUNTS, {"epsilon": 0}, "--epsilon"),
        (COUNTS, {"step": "2h"}, "whole number of 2h steps"),
        (COUNTS, {"step": "60"}, "--step"),
        (COUNTS, {"end": "2023-01-01"}, "later --end"),
        (COUNTS, {"end": "2200-01-01"}, "future"),
        (COUNTS, {"end": "2024-02-01", "step": "1m"}, "limit is 20,160"),
        (COUNTS, {"field": "cuont"}, "Did you mean 'count'"),
        (COUNTS, {"source": "{decimal: dot}"}, "--source decimal"),
        (COUNTS, {"source": "{path: other.csv}"}, "repeats FILE"),
        (COUNTS, {"output": "in.csv"}, "exists"),
        (COUNTS, {"output": "nowhere/out.csv"}, "not a folder"),
    ],
)
def test_bad_arguments_release_nothing(privconv_filter, text, options, message):
    code, out, err = privconv_filter([1, 2, 3], text, **options)
    assert (code, out) == (2, "")
    assert message in err


def test_a_colon_without_a_space_is_explained(privconv_filter):
    code, _, err = privconv_filter([1, 2], "{name:n,type:counts}")
    assert (code, "a space after each colon" in err) == (2, True)
