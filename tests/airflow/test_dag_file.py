"""`privconv dag`. tests/airflow/versions.py runs its file under each version's scheduler."""

import ast
import json
from collections import defaultdict
from datetime import timedelta
from types import SimpleNamespace

import pendulum
import pytest
import yaml
from airflow.dag_processing.dagbag import DagBag
from airflow.sdk.exceptions import AirflowFailException
from airflow.serialization.serialized_objects import DagSerialization
from airflow.timetables.base import TimeRestriction
from airflow.timetables.trigger import CronTriggerTimetable

from privconv_plugin.airflow import sink_asset
from privconv_plugin.airflow.cron import cron_schedule
from tests.support.streams.configs import START, stream_config, stream_settings

BERLIN = {"timezone": "Europe/Berlin", "start": "2026-01-01", "step": "1h"}


@pytest.mark.parametrize(
    ("times", "cron", "zone"),
    [
        ({"window": "1h", "lateness": "2h5m"}, "5 * * * *", "UTC"),
        ({"window": "15m", "lateness": "90s"}, "2-59/15 * * * *", "UTC"),
        ({"window": "20s", "step": "5s"}, "* * * * *", "UTC"),
        ({"window": "7m"}, "* * * * *", "UTC"),
        ({"window": "90m"}, "0,30 0,1,3,4,6,7,9,10,12,13,15,16,18,19,21,22 * * *", "UTC"),
        ({"window": "6h"}, "0 */6 * * *", "UTC"),
        ({"window": "1w", "lateness": "1d"}, "0 0 * * 5", "UTC"),
        ({"window": "1mo", "lateness": "3h"} | BERLIN, "0 3 1 * *", "Europe/Berlin"),
        ({"window": "1d", "lateness": "10m"} | BERLIN, "10 0 * * *", "Europe/Berlin"),
        ({"window": "1d", "lateness": "2h30m"} | BERLIN, "30 0,1 * * *", "UTC"),
        ({"window": "1d"} | BERLIN | {"timezone": "America/Santiago"}, "0 3,4 * * *", "UTC"),
    ],
)
def test_airflows_cron_fires_within_a_minute_of_each_due_time(tmp_path, times, cron, zone):
    config = stream_config(tmp_path, **times)
    assert cron_schedule(config, START) == (cron, zone)
    table = CronTriggerTimetable(cron, timezone=zone)
    # For daily windows these hold both of a year's changes of the clock.
    for window in [*range(85, 97), *range(246, 251), *range(296, 301)]:
        due = pendulum.instance(config.timeline.window_start(window) + config.lateness)
        restriction = TimeRestriction(due, None, catchup=True)
        run = table.next_dagrun_info(last_automated_data_interval=None, restriction=restriction)
        assert 0 <= run.run_after.timestamp() - due.timestamp() < 60


@pytest.fixture
def written(privconv, tmp_path):
    def write(*options, name="clicks.yaml", **settings):
        (tmp_path / name).write_text(yaml.safe_dump(stream_settings(tmp_path, **settings)))
        outcome = privconv("dag", tmp_path / name, "--output", tmp_path / "out.py", *options)
        assert outcome.code == 0, outcome
        bag = DagBag(tmp_path / "out.py")
        assert (bag.import_errors, bag.captured_warnings) == ({}, {})
        return bag.dags["privconv_clicks"]

    return write


def execute(dag, hours=2):
    events = defaultdict(SimpleNamespace)
    context = {"data_interval_end": START + timedelta(hours=hours), "outlet_events": events}
    return dag.get_task("release").execute(context)


def test_the_file_imports_nothing_of_ours_and_keeps_users_text_as_text(written, tmp_path):
    name, program = "a'\"\\n{{ 7 * 7 }}$ledger.yaml", "/opt/it's $streams/privconv"
    dag = written("--executable", program, name=name)
    tree = ast.parse((tmp_path / "out.py").read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert "privconv" not in "".join(map(ast.unparse, imports))
    assert (dag.get_task("release").config, dag.is_paused_upon_creation) == (name, True)
    assert dag.get_task("release").outlets == [sink_asset(tmp_path / name)]
    task = DagSerialization.from_dict(DagSerialization.to_dict(dag)).get_task("release")
    assert (task.retries, task.retry_exponential_backoff, task.max_active_tis_per_dag) == (5, 2, 1)
    with pytest.raises(AirflowFailException, match="it's"):
        execute(dag)


def test_its_task_releases_up_to_the_runs_time_into_a_connections_ledger(
    written, tmp_path, monkeypatch
):
    rows = [f"{START + timedelta(hours=hour):%FT%TZ},spring,3" for hour in range(5)]
    (tmp_path / "events.csv").write_text("\n".join(["time,campaign,count", *rows]))
    connection = {"conn_type": "sqlite", "host": str(tmp_path / "named.sqlite")}
    monkeypatch.setenv("AIRFLOW_CONN_BOOKS", json.dumps(connection))
    dag = written("--ledger", "airflow://books")
    assert execute(dag) == {"released": 2, "published": 2, "released_until": "2026-01-01T02:00:00Z"}
    assert [path.name for path in tmp_path.glob("*.sqlite")] == ["named.sqlite"]

    monkeypatch.setenv("AIRFLOW__CORE__EXECUTOR", "CeleryExecutor")
    with pytest.raises(AirflowFailException, match="SQLite"):
        execute(dag, hours=3)


@pytest.mark.parametrize(
    ("ending", "final", "shown"),
    [("exit 2", True, True), ("exit 4", False, True), ("kill -9 $$", False, False)],
)
def test_only_a_wrong_input_or_a_refusal_is_final(written, tmp_path, ending, final, shown):
    program = tmp_path / "failing"
    program.write_text(f"#!/bin/sh\necho 'planted' >&2\n{ending}\n")
    program.chmod(0o700)
    with pytest.raises((AirflowFailException, RuntimeError)) as caught:
        execute(written("--executable", program))
    assert (caught.type is AirflowFailException, "planted" in str(caught.value)) == (final, shown)


def test_a_slip_overwrites_nothing(written, privconv, tmp_path):
    written()
    written(window="2h")
    before, config = (tmp_path / "out.py").read_text(), tmp_path / "clicks.yaml"
    (tmp_path / "broken.yaml").write_text("name: [")
    (tmp_path / "own.py").write_text("mine = 1")
    for arguments, complaint in [
        ([tmp_path, "--output", tmp_path / "out.py"], "broken.yaml"),
        ([config, "--output", tmp_path / "own.py"], "left alone"),
        ([config, "--output", config], ".py"),
        ([config, "--output", tmp_path / "out.py", "--ledger", "postgresql://u:p@h/l"], "password"),
    ]:
        outcome = privconv("dag", *arguments)
        assert (outcome.code, complaint in outcome.err) == (2, True)
    assert (tmp_path / "out.py").read_text() == before
    assert (tmp_path / "own.py").read_text() == "mine = 1"
