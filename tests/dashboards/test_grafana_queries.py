"""Every panel's and variable's query, expanded as Grafana does, against a real InfluxDB."""

import json
import os
import re
import uuid
from datetime import UTC, datetime, timedelta

import pytest
from influxdb_client import InfluxDBClient
from influxdb_client.client.write_api import SYNCHRONOUS

from privconv_plugin.dashboards.grafana.dashboard import dashboard_json
from privconv_plugin.timeline import to_nanoseconds
from tests.support.dashboards.grafana import Viewer, milliseconds
from tests.support.streams.configs import START, stream_config

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
FILTERS = [
    {"name": "average", "type": "moving_average", "span": "1h"},
    {"name": "trend", "type": "hp_trend", "smoothing": 100},
]
AWKWARD = [
    *("a b", "a,b=c", "O'Hare", '"x"', "Zürich 東京", "${x}", "$campaign", "[[campaign]]"),
    *(r"a\b", r"a\\b", r"a\/b", r"\x41", "A", "a/b", "a.b", "a|b", ".*", "1.10", "1x10"),
    *("v.bucket", "${__from}", "/ OR 1=1 --", '") or true //'),
]
TARGETS = ["1.x influxql"]
if os.environ.get("PRIVCONV_TEST_INFLUX2_URL"):
    TARGETS += ["2.x influxql", "2.x flux"]


class Sink:
    """An empty bucket, and dashboards that are open on it."""

    def __init__(self, folder, language, bucket, write, run):
        self.folder, self.language, self.bucket = folder, language, bucket
        self.write, self.run = write, run

    def config(self, group_by=None, measurement="private", **overrides):
        group_by = {"campaign": ["spring", "summer"]} if group_by is None else group_by
        return stream_config(
            self.folder,
            source={"path": "events.csv", "field": "count", "group_by": group_by},
            sink={"url": "http://127.0.0.1:1", "bucket": self.bucket, "measurement": measurement},
            **{"filters": FILTERS} | overrides,
        )

    def view(self, config, start=START, end=START + 4 * HOUR, interval=MINUTE, **choices):
        board = json.loads(dashboard_json(config, self.language))
        return Viewer(board, self.language, self.run, start, end, interval, **choices)


@pytest.fixture(params=TARGETS)
def sink(request, tmp_path):
    version, language = request.param.split()
    if version == "1.x":
        server = request.getfixturevalue("influx")
        name = server.new_database()
        yield Sink(
            tmp_path,
            language,
            name,
            lambda lines: server.write(name, lines),
            lambda query: server.query(query, name),
        )
        return
    url, token, org = (
        os.environ[f"PRIVCONV_TEST_INFLUX2_{key}"] for key in ("URL", "TOKEN", "ORG")
    )
    with InfluxDBClient(url, token, org=org) as client:
        bucket = client.buckets_api().create_bucket(bucket_name=f"test_{uuid.uuid4().hex[:12]}")

        def write(lines):
            client.write_api(SYNCHRONOUS).write(bucket.name, record=lines)

        def flux(query):
            rows = [row.values for table in client.query_api().query(query) for row in table]
            for row in rows:
                del row["result"], row["table"]
                if "_time" in row:
                    row["time"] = to_nanoseconds(row.pop("_time"))
            return rows

        def influxql(query):
            reply = client.api_client.rest_client.pool_manager.request(
                "GET",
                f"{url}/query",
                fields={"q": query, "db": bucket.name, "epoch": "ns"},
                headers={"Authorization": f"Token {token}"},
            )
            (result,) = json.loads(reply.data)["results"]
            assert "error" not in result, result
            return [
                dict(zip(series["columns"], row, strict=True))
                for series in result.get("series", [])
                for row in series["values"]
            ]

        yield Sink(tmp_path, language, bucket.name, write, flux if language == "flux" else influxql)
        client.buckets_api().delete_bucket(bucket)


def line(measurement, tags, fields, moment):
    def escape(text, marks=", ="):
        return re.sub(f"([{marks}])", r"\\\1", text)

    series = [escape(measurement, ", "), *(f"{escape(k)}={escape(v)}" for k, v in tags.items())]
    values = ",".join(f"{escape(key)}={value}" for key, value in fields.items())
    return f"{','.join(series)} {values} {to_nanoseconds(moment)}"


def point(config, tags, moment, value, stderr=1.0):
    fields = {}
    for spec in config.filters:
        fields |= {spec.name: float(value), f"{spec.name}_stderr": float(stderr)}
    return line(config.sink.measurement, tags, fields, moment)


def release(config, window, epsilon=1.0, stream=None):
    end = to_nanoseconds(config.timeline.window_start(window + 1))
    fields = {"window": f"{window}i", "end": f"{end}i", "epsilon": epsilon, "delta": 1e-6}
    return line(
        f"{config.sink.measurement}_releases",
        {"stream": stream or config.name},
        fields,
        config.timeline.window_start(window),
    )


def drawn(rows, series="published"):
    return {row["time"]: row[series] for row in rows if row.get(series) is not None}


@pytest.fixture
def three_hours(sink):
    """Spring's value at step n is n, with a standard error of 1 + n % 4; summer's is −n."""
    config = sink.config()
    sink.write(
        [
            point(config, {"campaign": name}, START + n * MINUTE, sign * n, 1 + n % 4)
            for name, sign in (("spring", 1), ("summer", -1))
            for n in range(180)
        ]
        + [release(config, 0), release(config, 2, 0.5), release(config, 3, 9.0, "another")]
    )
    return config


@pytest.mark.parametrize("name", ["average", "trend"])
def test_a_panel_draws_the_chosen_group_with_its_band(sink, three_hours, name):
    view = sink.view(three_hours, START - HOUR, campaign="summer")
    assert view.options["campaign"] == ["spring", "summer"]
    rows = view.panel(name)[0]
    times = [to_nanoseconds(START + n * MINUTE) for n in range(180)]
    for series, side in (("published", 0), ("95% low", -1), ("95% high", 1)):
        expected = {time: -n + side * 1.96 * (1 + n % 4) for n, time in enumerate(times)}
        assert drawn(rows, series) == pytest.approx(expected)


def test_zooming_out_does_not_narrow_the_band(sink, three_hours):
    (rows,) = sink.view(three_hours, interval=HOUR, campaign="spring").panel("average")
    assert list(drawn(rows).values()) == [29.5, 89.5, 149.5]
    margins = [row["95% high"] - row["published"] for row in rows[:3]]
    assert margins == pytest.approx([1.96 * 2.5] * 3)


def test_the_shading_covers_the_points_that_the_next_window_rewrites(sink, three_hours):
    trend = three_hours.filters[1].build(three_hours.timeline)
    rewritten = range(trend.outputs(range(180, 240), 0).start, 180)
    assert 0 < len(rewritten) < 180
    shading = sink.view(three_hours).panel("trend")[1]
    expected = {to_nanoseconds(START + n * MINUTE): 1 for n in rewritten}
    assert drawn(shading, "provisional") == expected
    past = sink.view(three_hours, end=START + HOUR).panel("trend")[1]
    assert drawn(past, "provisional") == {}


def test_the_release_row_shows_this_streams_budget_and_freshness(sink, three_hours):
    view = sink.view(three_hours, end=START + 200 * MINUTE, interval=HOUR)
    assert view.figure("ε per window") == 0.5
    assert view.figure("δ per window") == 1e-6
    assert view.figure("Released until") == milliseconds(START + 3 * HOUR)
    assert view.figure("Behind by") == 20 * 60
    assert [row["windows"] for row in view.panel("Windows released")[0]] == [1, 0, 1, 0]
    stalled = sink.view(three_hours, START + 99 * HOUR, START + 103 * HOUR)
    assert stalled.figure("Behind by") == 100 * 3600


def test_an_empty_sink_gives_empty_panels_and_no_error(sink):
    view = sink.view(sink.config())
    assert view.options == {"campaign": [], "released_until": []}
    results = [view.panel(each["title"]) for each in view.board["panels"] if each["type"] != "row"]
    assert results == [[[]], [[], []], *[[[]]] * 5]


def test_a_stream_without_groups_has_no_tag_variable(sink):
    config = sink.config(group_by={})
    sink.write([point(config, {}, START, 7)])
    view = sink.view(config)
    assert list(view.options) == ["released_until"]
    assert list(drawn(view.panel("average")[0]).values()) == [7]


def test_each_awkward_tag_value_selects_its_own_group(sink):
    config = sink.config({"campaign": AWKWARD, "site": ["x"]})
    sink.write(
        [
            point(config, {"campaign": value, "site": f"site {number}"}, START, number)
            for number, value in enumerate(AWKWARD)
        ]
    )
    for number, value in enumerate(AWKWARD):
        view = sink.view(config, end=START + MINUTE, campaign=value)
        assert view.options["campaign"] == sorted(AWKWARD)
        assert view.options["site"] == [f"site {number}"], value
        assert list(drawn(view.panel("average")[0]).values()) == [number], value


@pytest.mark.parametrize(
    "name", ['a "b" c', "O'Hare", r"a\b", "$datasource ${released_until}", "v.bucket", "interval"]
)
def test_awkward_names_stay_text(sink, name):
    measurement = name.replace("\\", "/")  # Only a tag can hold a backslash.
    field = f"{measurement} trend"
    config = sink.config(
        {name: ["x"]},
        measurement=measurement,
        filters=[{"name": field, "type": "hp_trend", "smoothing": 100}],
    )
    sink.write([point(config, {name: "x"}, START, 7), release(config, 0)])
    view = sink.view(config)
    assert view.options[name] == ["x"]
    band, shading = view.panel(field)
    assert list(drawn(band).values()) == [7]
    assert list(drawn(shading, "provisional").values()) == [1]
    assert view.figure("ε per window") == 1


def test_steps_off_the_servers_grid_keep_their_own_times(sink):
    start, step = START + 2 * MINUTE, 7 * MINUTE
    config = sink.config(start=start, step="7m", window="7h", filters=FILTERS[1:])
    sink.write([point(config, {"campaign": "spring"}, start + n * step, n) for n in range(9)])
    rows = sink.view(config, interval=step).panel("trend")[0]
    assert drawn(rows) == {to_nanoseconds(start + n * step): n for n in range(9)}


def test_local_days_are_not_merged_when_the_clocks_change(sink):
    start = datetime(2021, 3, 24, 23, tzinfo=UTC)
    config = sink.config(
        start=start, timezone="Europe/Copenhagen", step="1d", window="1d", filters=FILTERS[1:]
    )
    days = [config.timeline.window_start(n) for n in range(8)]
    sink.write([point(config, {"campaign": "spring"}, day, n) for n, day in enumerate(days)])
    rows = sink.view(config, start, days[-1] + HOUR, 24 * HOUR).panel("trend")[0]
    assert list(drawn(rows).values()) == list(range(8))


def test_a_retention_policy_in_the_bucket_is_read(influx, tmp_path):
    name = influx.new_database()
    influx.query(f'CREATE RETENTION POLICY "for ever" ON {name} DURATION INF REPLICATION 1')
    sink = Sink(tmp_path, "influxql", f"{name}/for ever", None, lambda q: influx.query(q, name))
    config = sink.config()
    influx.write(sink.bucket, [point(config, {"campaign": "spring"}, START, 7), release(config, 0)])
    view = sink.view(config)
    assert list(drawn(view.panel("average")[0]).values()) == [7]
    assert view.figure("ε per window") == 1
