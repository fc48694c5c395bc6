"""The main job from the command line, against a real InfluxDB."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from privconv_plugin.timeline import to_nanoseconds
from tests.pipeline.dashboard import ORACLES, RECENT, SWING, TREND
from tests.support.streams.configs import START
from tests.support.streams.workspace_fixtures import clicks


def lines(counts, start=START):
    """Each minute's count, split between two hosts."""
    return [
        f"clicks,campaign=spring,host={host} count={part}i {moment + offset}"
        for minute, count in enumerate(counts)
        for moment in [to_nanoseconds(start + timedelta(minutes=minute))]
        for host, part, offset in (("a", count // 2, 0), ("b", count - count // 2, 59_999_999_999))
    ]


@pytest.fixture
def stream(influx, workspace):
    def make(retention=None, **overrides):
        events, private = influx.new_database(retention), influx.new_database()
        source = {
            "url": influx.url,
            "bucket": events,
            "measurement": "clicks",
            "field": "count",
            "group_by": {"campaign": ["spring", "summer"]},
        }
        sink = {"url": influx.url, "bucket": private, "measurement": "private"}
        return workspace.config_file(source=source, sink=sink, **overrides), events, private

    return make


def test_the_private_series_reach_the_database_and_stay_as_they_are(influx, stream, privconv):
    budget = {"epsilon": 1e9, "delta": 1e-6}
    config, events, private = stream(filters=[RECENT, TREND, SWING], budget=budget)
    counts = clicks(180)
    influx.write(
        events, [*lines(counts), f"clicks,campaign=secret count=9i {to_nanoseconds(START)}"]
    )

    assert privconv("check", config).code == 0
    assert influx.query("SHOW MEASUREMENTS", private) == []
    for until in ("2026-01-01T01:00:00Z", "2026-01-01T03:00:00Z"):
        assert privconv("run", config, "--until", until).code == 0

    points = influx.query("SELECT * FROM private GROUP BY *", private)
    assert {point["campaign"] for point in points} == {"spring", "summer"}
    spring = [point for point in points if point["campaign"] == "spring"]
    assert [point["time"] for point in spring[:2]] == [
        to_nanoseconds(START) + n * 60e9 for n in (0, 1)
    ]
    for name in ("recent", "trend", "swing"):
        values = [point[name] for point in spring if point[name] is not None]
        np.testing.assert_allclose(values, ORACLES[name](counts.astype(float)), atol=0.01)

    influx.write(events, lines(counts + 500))
    again = privconv("run", config, "--until", "2026-01-01T03:00:00Z", "--json")
    assert json.loads(again.out)["released"] == 0
    assert influx.query("SELECT * FROM private GROUP BY *", private) == points

    influx.query("DROP SERIES FROM /.*/", private)
    assert privconv("republish", config).code == 0
    assert influx.query("SELECT * FROM private GROUP BY *", private) == points


def test_a_stream_that_was_down_past_retention_goes_on_after_a_skip(influx, stream, privconv):
    start = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(hours=6, minutes=30)
    config, events, _ = stream(retention="1d", start=start.isoformat())
    influx.write(events, lines(clicks(390), start))
    assert privconv("run", config, "--until", (start + timedelta(hours=1)).isoformat()).code == 0
    influx.query(f"ALTER RETENTION POLICY autogen ON {events} DURATION 3h SHARD DURATION 1h")

    refused = privconv("run", config)
    assert refused.code == 3
    usable = refused.err.partition("--until ")[2].partition("`")[0]
    assert datetime.fromisoformat(usable) == start + timedelta(hours=4)
    assert "skipped 3 windows" in privconv("skip", config, "--until", usable).out
    assert json.loads(privconv("run", config, "--json").out)["released"] == 2


@pytest.mark.parametrize("order", [1, -1], ids=["added", "removed"])
def test_republish_keeps_the_tags_that_a_window_had(influx, stream, privconv, order):
    config, events, private = stream()
    influx.write(events, lines(clicks(120)))
    plain = config.read_text()
    by_host = plain.replace("group_by:", "group_by:\n    host: [a]")
    for hours, text in enumerate([plain, by_host][::order], 1):
        config.write_text(text)
        assert privconv("run", config, "--until", f"2026-01-01T0{hours}:00:00Z").code == 0
    points = influx.query("SELECT * FROM private", private)
    assert {point["host"] for point in points} == {None, "a"}
    influx.query("DROP SERIES FROM /.*/", private)
    assert privconv("republish", config).code == 0
    assert influx.query("SELECT * FROM private", private) == points


def test_a_stream_goes_on_after_leaving_out_what_the_sink_would_drop(influx, stream, privconv):
    start = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(hours=12, minutes=30)
    config, events, private = stream(start=start.isoformat(), filters=[TREND])
    influx.write(events, lines(clicks(5), start))
    influx.query(f"ALTER RETENTION POLICY autogen ON {private} DURATION 6h SHARD DURATION 1h")
    refused = privconv("run", config, "--until", (start + timedelta(hours=11)).isoformat())
    assert (refused.code, "--since" in refused.err) == (3, True)
    since = f"{start + timedelta(hours=7):%FT%TZ}"
    assert f"publish from {since}" in privconv("check", config).out
    assert privconv("republish", config, "--since", since).code == 0
    assert json.loads(privconv("run", config, "--json").out)["released"] == 1
