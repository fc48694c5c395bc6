"""Calendar months from the command line, over a file and over InfluxDB. pandas is the oracle."""

import json

import numpy as np
import pandas as pd
import pytest

ZONE = "Europe/Berlin"
COUNTS = {"name": "n", "type": "counts"}
EXACT = {"timezone": ZONE, "budget": {"epsilon": 1e9, "delta": 1e-6}}
UNTIL = ("--until", "2024-05-01")


@pytest.fixture
def events():
    """Counts in the first and last second of each local day, across a leap day and summer time."""
    days = pd.date_range("2024-01-01", "2024-05-03", tz=ZONE, unit="ns")
    times = days.union(days[1:] - pd.Timedelta("1s"))
    return pd.Series(np.random.default_rng(0).integers(1, 100, len(times)), times)


@pytest.fixture
def monthly(workspace, events):
    workspace.events.write_text(events.to_csv(index_label="time", header=["count"]))
    source = {"path": str(workspace.events), "field": "count"}
    return lambda **keys: workspace.config_file(**{"source": source, **EXACT} | keys)


def assert_published(workspace, name, expected):
    points = workspace.published().drop_nulls(name)
    assert points["time"].to_list() == expected.index.to_list()
    assert points[name].to_list() == pytest.approx(expected.to_list(), abs=0.1)


@pytest.mark.parametrize("kind", ["file", "influx"])
def test_a_step_of_a_month(workspace, monthly, events, privconv, request, kind):
    average = {"name": "mean", "type": "moving_average", "span": "2mo"}
    keys = {"start": "2024-01-01", "step": "1mo", "window": "2mo", "filters": [COUNTS, average]}
    if kind == "influx":
        influx = request.getfixturevalue("influx")
        bucket = influx.new_database()
        influx.write(bucket, [f"clicks count={n}i {time.value}" for time, n in events.items()])
        keys["source"] = {
            "url": influx.url,
            "bucket": bucket,
            "measurement": "clicks",
            "field": "count",
        }
    assert privconv("run", monthly(**keys), *UNTIL).code == 0
    totals = events[:"2024-04"].resample("MS").sum()
    assert_published(workspace, "n", totals)
    assert_published(workspace, "mean", totals.rolling(2).mean().dropna())


@pytest.mark.parametrize(
    ("start", "step", "window", "mechanism"),
    [
        ("2024-01-17", "1d", "1d", "stream"),
        ("2024-01-17", "1h", "1w", "stream"),
        ("2024-01-01", "1d", "1mo", "stream"),
        ("2024-01-01", "1h", "1mo", "window"),
    ],
)
def test_a_total_for_the_month_so_far(
    workspace, monthly, events, privconv, start, step, window, mechanism
):
    so_far = {"name": "so_far", "type": "running_sum", "reset": "1mo"}
    config = monthly(start=start, step=step, window=window, mechanism=mechanism, filters=[so_far])
    for until in ("2024-02-20", UNTIL[1]):
        assert privconv("run", config, "--until", until).code == 0
    steps = events[start:"2024-04"].resample(step.replace("d", "D")).sum()
    assert_published(workspace, "so_far", steps.groupby(steps.index.month).cumsum())


def test_a_monthly_stream_is_described_in_months(workspace, monthly, privconv):
    config = monthly(start="2024-01-01", step="1mo", window="1mo", filters=[COUNTS])
    assert privconv("run", config, *UNTIL).code == 0
    assert "1mo window" in " ".join(privconv("plan", config).out.split())
    assert "2024-04-30T22:00:00Z" in json.dumps(
        json.loads(privconv("status", config, "--json").out)
    )
    assert privconv("report", config, "--output", page := workspace.folder / "a.html").code == 0
    assert "per 1mo window" in page.read_text(encoding="utf-8")


def test_a_file_is_filtered_once_by_the_month(workspace, monthly, events, privconv):
    options = f"--field count --start 2024-02-01 --end 2024-05-01 --step 1mo --timezone {ZONE}"
    options += " --epsilon 1e9 --delta 1e-6"
    arguments = [*options.split(), "--filter", json.dumps(COUNTS), "--output", workspace.sink]
    assert privconv("filter", workspace.events, *arguments).code == 0
    assert_published(workspace, "n", events["2024-02":"2024-04"].resample("MS").sum())
