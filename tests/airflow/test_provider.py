"""What a team's own DAG files use."""

import secrets

import pytest
import yaml
from airflow.dag_processing.dagbag import DagBag
from airflow.providers_manager import ProvidersManager
from airflow.sdk.exceptions import AirflowFailException
from airflow.serialization.serialized_objects import DagSerialization

from privconv_plugin.airflow import sink_asset, stream_dags
from tests.support.streams.configs import START, stream_config, stream_settings


def parse(folder, code):
    (folder / "streams").mkdir(exist_ok=True)
    (folder / "streams/clicks.yaml").write_text(yaml.safe_dump(stream_settings(folder)))
    (folder / "mine.py").write_text(code)
    bag = DagBag(folder)
    assert bag.import_errors == {}
    return {
        name: DagSerialization.from_dict(DagSerialization.to_dict(dag))
        for name, dag in bag.dags.items()
    }


TWO_LINES = """\
from privconv_plugin.airflow import stream_dags
globals().update(stream_dags("streams"))
"""


def test_two_lines_give_each_stream_a_paused_dag(tmp_path):
    dags = parse(tmp_path, TWO_LINES)
    assert {name: dag.is_paused_upon_creation for name, dag in dags.items()} == {
        "privconv_clicks": True
    }


def test_a_broken_file_is_loud_and_stops_no_other_stream(tmp_path):
    (tmp_path / "streams").mkdir()
    (tmp_path / "streams/br\udcffken.yaml").write_text('"\\0": 1')
    dags = parse(tmp_path, TWO_LINES)
    assert sorted(dags) == ["privconv.problems", "privconv_clicks"]
    assert dags["privconv.problems"].is_paused_upon_creation is False
    assert b"\0" not in dags["privconv.problems"].doc_md.encode()
    report = stream_dags(tmp_path / "streams")["privconv.problems"].get_task("report")
    with pytest.raises(AirflowFailException, match=r"ken\.yaml"):
        report.execute({})


def test_a_path_serves_wherever_a_config_does_and_runs_may_catch_up(tmp_path):
    dags = parse(
        tmp_path,
        "from pathlib import Path\n"
        "from airflow.sdk import DAG\n"
        "from privconv_plugin import load_config\n"
        "from privconv_plugin.airflow import WindowTimetable, sink_asset, stream_dag\n"
        "path = 'streams/clicks.yaml'\n"
        "a = DAG('a', schedule=WindowTimetable.of(path))\n"
        "b = DAG('b', schedule=sink_asset(Path(path)))\n"
        "c = stream_dag(load_config(Path(__file__).parent / path), catchup=True)\n",
    )
    assert dags["a"].timetable.summary == "every 1h"
    assert dags["b"].timetable.asset_condition.uri == f"file://{tmp_path}/private.csv"
    first = dags["privconv_clicks"].next_dagrun_info(last_automated_run_info=None)
    assert first.data_interval.start == START


def test_a_long_name_still_fits_airflows_index_of_assets(tmp_path):
    stem = secrets.token_hex(400)
    sink = {"url": "http://db", "bucket": stem}
    first, second = (
        sink_asset(stream_config(tmp_path, sink=sink | {"measurement": stem + last})).uri
        for last in "ab"
    )
    assert first != second
    assert 2 * len(first) < 2_700


def test_the_provider_is_listed_with_its_forms():
    manager = ProvidersManager()
    assert "privconv" in manager.providers
    for kind in ("privconv_influxdb", "privconv_ledger"):
        assert "schema" in manager.field_behaviours[kind]["relabeling"]
    assert "extra__privconv_influxdb__org" in manager.connection_form_widgets
