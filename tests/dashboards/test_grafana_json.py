import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from privconv_plugin.dashboards.grafana.dashboard import dashboard_json
from privconv_plugin.errors import InputError
from tests.support.streams.configs import stream_config, stream_settings

SINK = {"url": "http://127.0.0.1:1", "bucket": "dashboards", "measurement": "private"}
SOURCE = {
    "url": "http://127.0.0.1:1",
    "bucket": "raw_bucket",
    "measurement": "raw_measurement",
    "field": "raw_field",
    "group_by": {"campaign": ["spring"], "site": ["shop"]},
}
FILTERS = [
    {"name": "recent", "type": "decayed_sum", "decay": "exponential", "half_life": "1h"},
    {"name": "trend", "type": "hp_trend", "smoothing": 1600},
    {"name": "swing", "type": "volatility", "span": "1h", "factor": 0.94},
]
SETTINGS = {"source": SOURCE, "sink": SINK, "filters": FILTERS}
both_languages = pytest.mark.parametrize("language", ["influxql", "flux"])


def board(language="influxql", **overrides):
    return json.loads(dashboard_json(stream_config(Path(), **SETTINGS | overrides), language))


@both_languages
def test_the_sdks_models_read_back_every_key(language):
    register_default_plugins()
    written = board(language)
    assert json.loads(JSONEncoder().encode(Dashboard.from_json(written))) == written


if schema_path := os.environ.get("PRIVCONV_TEST_GRAFANA_SCHEMA"):

    @both_languages
    def test_it_fits_grafanas_schema(language):
        schema, written = json.loads(Path(schema_path).read_text()), board(language)
        # Grafana takes any value in these two places; the generated schema says "object".
        schema["definitions"]["DynamicConfigValue"]["properties"]["value"] = {}
        schema["definitions"]["MatcherConfig"]["properties"]["options"] = {}
        jsonschema.validate(written, schema)
        written["panels"][1]["gridPos"]["w"] = "wide"
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(written, schema)


@both_languages
def test_it_names_nothing_of_the_source_and_no_server(language):
    text = json.dumps(board(language))
    assert "raw_" not in text
    assert "127.0.0.1" not in text


def test_panels_have_their_own_ids_and_places_and_the_chosen_data_source():
    panels = board()["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels) == 2 + len(FILTERS) + 5
    cells = [
        cell
        for place in (panel["gridPos"] for panel in panels)
        for cell in itertools.product(
            range(place["x"], place["x"] + place["w"]), range(place["y"], place["y"] + place["h"])
        )
    ]
    assert len(set(cells)) == len(cells) == 24 * (1 + max(y for _, y in cells))
    sources = {panel["datasource"]["uid"] for panel in panels if panel["type"] != "row"}
    assert sources == {"${datasource}"}


def test_the_band_is_filled_between_series_that_the_query_names():
    panel = board()["panels"][1]
    (fill,) = (
        (override["matcher"]["options"], setting["value"])
        for override in panel["fieldConfig"]["overrides"]
        for setting in override["properties"]
        if setting["id"] == "custom.fillBelowTo"
    )
    assert fill == ("95% high", "95% low")
    assert all(f'AS "{name}"' in panel["targets"][0]["query"] for name in fill)


def test_the_uid_depends_on_the_name_alone_and_fits_grafanas_limit():
    assert board()["uid"] == board("flux", window="2h")["uid"] == "privconv-clicks"
    uids = {board(name="x" * 50 + ending)["uid"] for ending in "ab"}
    assert [len(uid) for uid in uids] == [40, 40]


def test_the_time_range_and_interval_follow_the_stream():
    assert board()["time"] == {"from": "now-1d", "to": "now"}
    assert board(end="2026-01-03T00:00:00Z")["time"]["to"] == "2026-01-03T00:00:00Z"
    assert board(step="90s")["panels"][1]["interval"] == "90s"


def test_a_trend_is_never_provisional_when_each_window_stands_alone():
    assert len(board(filters=FILTERS[1:2])["panels"][1]["targets"]) == 2
    assert len(board(filters=FILTERS[1:2], mechanism="window")["panels"][1]["targets"]) == 1


@pytest.mark.parametrize("name", ["a$interval", "${__from}", "$timeFilter", "[[__to]]"])
def test_a_name_that_influxql_cannot_shield_from_grafana_is_refused(name):
    with pytest.raises(InputError, match="--language flux"):
        board(sink=SINK | {"measurement": name})
    assert (
        name
        not in board("flux", sink=SINK | {"measurement": name})["panels"][1]["targets"][0]["query"]
    )


def privconv_dashboard(folder, output, *options, **overrides):
    config = folder / "clicks.yaml"
    config.write_text(yaml.safe_dump(stream_settings(folder, **SETTINGS | overrides)))
    command = [sys.executable, "-m", "privconv_plugin", "dashboard", config, "--output", output]
    return subprocess.run([*command, *options], capture_output=True, text=True)


def test_the_command_writes_the_dashboard(tmp_path):
    output = tmp_path / "new" / "clicks.json"
    assert privconv_dashboard(tmp_path, output, "--language", "flux").stdout == f"{output}\n"
    assert json.loads(output.read_text()) == board("flux")


def test_the_command_explains_a_file_sink_and_an_unwritable_output(tmp_path):
    file_sink = privconv_dashboard(tmp_path, tmp_path / "a.json", sink={"path": "private.csv"})
    assert (file_sink.returncode, "privconv report" in file_sink.stderr) == (2, True)
    folder = privconv_dashboard(tmp_path, tmp_path)
    assert (folder.returncode, "Cannot write" in folder.stderr) == (2, True)
