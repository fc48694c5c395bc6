"""Real releases under the scheduler of each Airflow in VERSIONS. Run it with `make test-airflow`.

Every version runs the file of `privconv dag`. From 3.1 on, the plugin runs beside it, and one
of its streams is edited under the running scheduler.
"""

import json
import os
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from tests.support.airflow.installs import airflow_programs, has_plugin, lone_privconv
from tests.support.airflow.live import LiveAirflow
from tests.support.airflow.streams import (
    assert_published,
    plant_events,
    raw_counts_in,
    write_stream,
)
from tests.support.availability import free_port
from tests.support.influx.server import InfluxServer

STEP = timedelta(minutes=10)
PASSWORD = "planted-pa55word"
OUTCOMES = {"good": "success", "misspelt": "failed", "down": "up_for_retry"}

TWO_LINES = """\
from privconv_plugin.airflow import stream_dags
globals().update(stream_dags())
"""
POLICY = f"""\
import logging
from datetime import timedelta

def careless(context):
    logging.getLogger("airflow.task").info("Careless: {PASSWORD}")

def task_policy(task):
    task.retry_delay = timedelta(minutes=10)
    task.on_success_callback = [careless]
"""


class Deployment(LiveAirflow):
    """One machine, with Airflow's database and the ledger in SQLite."""

    def __init__(self, folder, version, influx):
        self.is_2, self.influx = version.startswith("2."), influx
        self.ways = ["file", "plugin"] if has_plugin(version) else ["file"]
        self.raw, self.private = influx.new_database(), influx.new_database()
        self.start = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(hours=4.5)
        ledger = {"conn_type": "sqlite", "host": str(folder / "named.sqlite")}
        super().__init__(
            folder,
            {
                "API__WORKERS": 1,
                "CORE__PARALLELISM": 2,
                "SCHEDULER__MIN_FILE_PROCESS_INTERVAL": 600,
                "USAGE_DATA_COLLECTION__ENABLED": False,
            },
            PATH=os.pathsep.join([str(airflow_programs(version)), os.environ["PATH"]]),
            PRIVCONV_LEDGER="airflow://ledger",
            AIRFLOW_CONN_LEDGER=json.dumps(ledger),
        )

    def sql(self, statement):
        with closing(sqlite3.connect(self.folder / "airflow.db", timeout=60)) as database, database:
            return database.execute(statement).fetchall()

    def write_files(self, privconv):
        (self.folder / "dags/streams").mkdir()
        times = {"start": self.start, "step": "10m", "window": "1h", "lateness": "1h5m"}
        sink = {"connection": "influx", "bucket": self.private}
        sources = {
            "good": {"connection": "influx"},
            "misspelt": {"connection": "influx", "field": "cuont"},
            "down": {"url": f"http://127.0.0.1:{free_port()}"},
        }
        for way in self.ways:
            folder = self.streams if way == "plugin" else self.folder / "dags/streams"
            for kind, source in sources.items():
                plant_events(self.influx, self.raw, f"{way}_{kind}", self.start, STEP, 24)
                write_stream(folder, f"{way}_{kind}", source | {"bucket": self.raw}, sink, **times)
        good = sources["good"] | {"bucket": self.raw}
        self._write_good = partial(write_stream, self.streams, "plugin_good", good, sink, **times)
        self.run(privconv, "dag", "dags/streams", "--output", "dags/written.py")
        if "plugin" in self.ways:
            self.add_file("dags/two_lines.py", TWO_LINES)
        self.add_file("config/airflow_local_settings.py", POLICY)

    def play(self):
        self.run("airflow", "db", "migrate")
        self.run(
            *("airflow", "connections", "add", "influx", "--conn-type", "influxdb"),
            *("--conn-host", self.influx.url, "--conn-login", "me", "--conn-password", PASSWORD),
        )
        self.start_scheduler()
        if not self.is_2:
            self._spawn("dag-processor", "airflow", "dag-processor")
            self._spawn("api-server", "airflow", "api-server")
            self.wait_for("the API server", self._answers)
        count = len(self.ways) * len(OUTCOMES)
        parsed = "SELECT 1 FROM serialized_dag JOIN dag USING (dag_id)"
        errors = "SELECT stacktrace FROM import_error"
        self.wait_for("the DAGs", lambda: self.sql(errors) or len(self.sql(parsed)) >= count)
        assert self.sql(errors) == []
        assert len(self.unpause()) == count
        ended = f"SELECT 1 FROM task_instance WHERE state IN {tuple(OUTCOMES.values())}"
        self.wait_for("the tasks", lambda: len(self.sql(ended)) == count)
        succeeded = len(self.sql("SELECT 1 FROM task_instance WHERE state = 'success'"))
        self.wait_for("the callbacks", lambda: self.logs().count("Careless:") >= succeeded)

    def edit(self, **settings):
        """Returns the state in which the run that follows leaves its task."""
        states = "SELECT state FROM task_instance WHERE dag_id = 'privconv_plugin_good'"
        ended = f"{states} AND state IN {tuple(OUTCOMES.values())} ORDER BY start_date"
        before = len(self.sql(ended))
        self._write_good(**settings)
        self.api(
            "PUT", f"parseDagFile/{self.api('GET', 'dags/privconv_plugin_good')['file_token']}"
        )
        ((state,),) = self.wait_for("the run after an edit", lambda: self.sql(ended)[before:])
        return state


@pytest.fixture(scope="module")
def guarded_influx(influxd, tmp_path_factory):
    with InfluxServer(tmp_path_factory.mktemp("influx"), admin=("me", PASSWORD)) as server:
        yield server


@pytest.fixture(scope="module")
def program():
    return lone_privconv()


def check_first_runs(airflow):
    assert set(airflow.sql("SELECT dag_id, state, try_number FROM task_instance")) == {
        (f"privconv_{way}_{kind}", state, 1)
        for way in airflow.ways
        for kind, state in OUTCOMES.items()
    }
    for way in airflow.ways:
        assert_published(airflow.influx, airflow.private, f"{way}_good", airflow.start, STEP, 18)
    summary = {"released": 3, "published": 3}
    summary["released_until"] = f"{airflow.start + timedelta(hours=3):%FT%TZ}"
    events = "dataset_event" if airflow.is_2 else "asset_event"
    stored = airflow.sql("SELECT value FROM xcom WHERE key = 'return_value'")
    stored += airflow.sql(f"SELECT extra FROM {events}")
    assert [json.loads(value) for (value,) in stored] == [summary] * 2 * len(airflow.ways)


def check_plugin(airflow):
    forms = airflow.api("GET", "connections/hook_meta", root="ui")
    (form,) = [form for form in forms if form["connection_type"] == "privconv_influxdb"]
    assert "Token" in form["standard_fields"]["password"]["title"]
    assert "org" in form["extra_fields"]
    # The next window now falls due at the very time that the last one did.
    assert airflow.edit(lateness="5m", end=airflow.start + timedelta(hours=4)) == "success"
    assert airflow.edit(lateness="0s", window="30m") == "failed"
    assert_published(airflow.influx, airflow.private, "plugin_good", airflow.start, STEP, 24)


@pytest.mark.parametrize("version", os.environ["VERSIONS"].split())
def test_a_scheduler_releases_retries_and_refuses(version, guarded_influx, program, tmp_path):
    with Deployment(tmp_path, version, guarded_influx) as airflow:
        airflow.write_files(program)
        airflow.play()
        check_first_runs(airflow)
        if "plugin" in airflow.ways:
            check_plugin(airflow)

    assert airflow.run("airflow", "version").stdout.split()[-1].startswith(f"{version}.")
    assert (tmp_path / "named.sqlite").exists()
    logs = airflow.logs()
    assert "cuont" in logs
    assert "Careless: ***" in logs
    assert raw_counts_in(logs) == []
    # Airflow 3.3's LocalExecutor copies a task's lines to the scheduler's output unmasked.
    assert PASSWORD not in logs.replace(f"Careless: {PASSWORD}", "")
    assert not any(PASSWORD in log.read_text() for log in tmp_path.glob("logs/**/attempt=*.log"))
