"""`sink` is an empty bucket on each server to hand, read in each language that it speaks."""

import json
import re
from contextlib import closing
from datetime import timedelta

import pytest

from privconv_plugin.dashboards.grafana.dashboard import dashboard_json
from privconv_plugin.timeline import to_nanoseconds
from tests.support.dashboards.datasource import DataSource
from tests.support.dashboards.grafana import Viewer
from tests.support.influx.targets import Target2, Target3, named_server
from tests.support.streams.configs import START, stream_config

FILTERS = [
    {"name": "average", "type": "moving_average", "span": "1h"},
    {"name": "trend", "type": "hp_trend", "smoothing": 100},
]
SERVERS = ["1-influxql"]
SERVERS += ["2-influxql", "2-flux"] * bool(named_server(2))
SERVERS += ["3-influxql", "3-sql"] * bool(named_server(3))
_TOKEN_ENV = "PRIVCONV_TEST_SINK_TOKEN"


def line(measurement, tags, fields, moment):
    def escape(text, marks=", ="):
        return re.sub(f"([{marks}])", r"\\\1", text)

    series = [escape(measurement, ", "), *(f"{escape(k)}={escape(v)}" for k, v in tags.items())]
    values = ",".join(f"{escape(key)}={value}" for key, value in fields.items())
    return f"{','.join(series)} {values} {to_nanoseconds(moment)}"


class Sink:
    def __init__(self, folder, api, source, location, version="1"):
        self.folder, self.source, self.language = folder, source, source.language
        self.location, self._api, self._version = location, api, version

    def write(self, lines):
        if self._version == "3":  # It alone reads two backslashes as one.
            lines = [re.sub(r"\\(?![, =])", r"\\\\", each) for each in lines]
        self._api.write(self.location["bucket"], lines)

    def config(self, group_by=None, sink=None, source=None, **overrides):
        group_by = {"campaign": ["spring", "summer"]} if group_by is None else group_by
        events = {"path": str(self.folder / "events.csv"), "field": "count", "group_by": group_by}
        return stream_config(
            self.folder,
            source=events | (source or {}),
            sink=self.location | {"measurement": "private"} | (sink or {}),
            **{"filters": FILTERS} | overrides,
        )

    def board(self, config, **options):
        return json.loads(dashboard_json(config, self.language, **options))

    def view(self, config, start=START, end=START + timedelta(hours=4), variables=True, **options):
        return Viewer(self.board(config, variables=variables), self.source, start, end, **options)


@pytest.fixture(params=SERVERS)
def sink(request, tmp_path, monkeypatch):
    version, language = request.param.split("-")
    if version == "1":
        server = request.getfixturevalue("influx")
        location = {"url": server.url, "bucket": server.new_database()}
        yield Sink(tmp_path, server, DataSource(language, **location), location)
        return
    url, token, org = (named_server(version, key) for key in ("URL", "TOKEN", "ORG"))
    monkeypatch.setenv(_TOKEN_ENV, token)
    with closing(Target2(url, token, org) if version == "2" else Target3(url, token)) as target:
        location = {"url": url, "bucket": target.new_bucket()} | ({"org": org} if org else {})
        source = DataSource(language, **location, headers=target.headers)
        yield Sink(tmp_path, target.api, source, location | {"token_env": _TOKEN_ENV}, version)
        target.clear()
