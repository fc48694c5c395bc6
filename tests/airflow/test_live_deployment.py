"""A live scheduler with CeleryExecutor, Redis, PostgreSQL and two workers, one of which dies."""

import base64
import json
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy

from tests.support.airflow_cluster import WORKERS, AirflowCluster
from tests.support.airflow_streams import (
    PLANTED_DIGITS,
    assert_published,
    plant_events,
    write_stream,
)
from tests.support.airflow_tap import WriteTap

STEP, WINDOW, LATENESS = (timedelta(seconds=seconds) for seconds in (5, 20, 2))
STREAMS = ("ads", "carts", "victim")
SOURCE_TOKEN, SINK_TOKEN, LEDGER_PASSWORD = "planted-s0urce", "planted-s1nk", "planted-l3dger"

FOLLOWER = """\
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG
from privconv_plugin.airflow import sink_asset
from privconv_plugin.config.loader import load_config

with DAG("follower", schedule=sink_asset(load_config({path!r}))):
    EmptyOperator(task_id="follow")
"""


class Deployment:
    def __init__(self, cluster, influx, tap, ledger_url):
        self.cluster, self.influx, self.tap, self.ledger_url = cluster, influx, tap, ledger_url
        self.raw, self.private = influx.new_database(), influx.new_database()
        self.start = datetime.now(UTC).replace(microsecond=0) - 3 * WINDOW

    def prepare(self):
        source = {"url": self.influx.url, "token_env": "SOURCE_ACCESS", "bucket": self.raw}
        sink = {"connection": "sink", "bucket": self.private, "timeout": "10m"}
        times = {"start": self.start.isoformat(), "step": "5s", "window": "20s", "lateness": "2s"}
        for name in STREAMS:
            plant_events(self.influx, self.raw, name, self.start, STEP, 1000)
            write_stream(self.cluster.streams, name, source, sink, **times)
        write_stream(
            self.cluster.streams, "misspelt", source, sink, **times, end=self.start + WINDOW
        )
        (self.cluster.streams / "broken.yaml").write_text("name: [")
        self.cluster.add_dag(
            "follower.py", FOLLOWER.format(path=str(self.cluster.streams / "ads.yaml"))
        )

    def play(self):
        cluster = self.cluster
        connection = {"connection_id": "sink", "conn_type": "influxdb", "host": self.tap.url}
        cluster.start(connections=[connection | {"extra": json.dumps({"token": SINK_TOKEN})}])

        # The victim's release is committed and its first write is under way.
        cluster.wait_for("the write to hang", self.tap.hung.is_set)
        ((pid, self.killed_run),) = cluster.sql(
            "SELECT pid, run_id FROM task_instance WHERE dag_id = 'privconv_victim'"
            " AND state = 'running'"
        )
        self.addresses = cluster.listening_addresses()
        cluster.kill(cluster.worker_of(pid))

        cluster.api("POST", "dags/privconv_carts/dagRuns", {"logical_date": None})
        cluster.wait_for("two scheduled runs of each stream, and a manual one", self._has_run)
        for name in STREAMS:
            cluster.api("PATCH", f"dags/privconv_{name}", {"is_paused": True})
        cluster.wait_for("the last tasks to end", self._is_idle)

    def _has_run(self):
        scheduled = all(len(self.runs(name, "scheduled")) >= 2 for name in STREAMS)
        return scheduled and self.runs("carts", "manual")

    def _is_idle(self):
        return not self.cluster.sql(
            "SELECT 1 FROM task_instance WHERE state IN ('queued', 'running')"
        )

    def runs(self, name, kind):
        return self.cluster.sql(
            "SELECT data_interval_start, data_interval_end, run_after, start_date FROM dag_run"
            " WHERE dag_id = %s AND run_type = %s AND state = 'success' ORDER BY run_after",
            f"privconv_{name}",
            kind,
        )

    def seeds(self):
        engine = sqlalchemy.create_engine(self.ledger_url, poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:
            return list(connection.scalars(sqlalchemy.text("SELECT seed FROM privconv_seeds")))


@pytest.fixture(scope="module")
def live(tmp_path_factory, postgres, influx):
    ledger_url = postgres.url(postgres.create_database()).replace("@", f":{LEDGER_PASSWORD}@")
    variables = {"PRIVCONV_LEDGER": ledger_url, "SOURCE_ACCESS": SOURCE_TOKEN}
    with (
        WriteTap(influx.url, hang_on="victim_private") as tap,
        AirflowCluster(tmp_path_factory.mktemp("cluster"), postgres, **variables) as cluster,
    ):
        deployment = Deployment(cluster, influx, tap, ledger_url)
        deployment.prepare()
        deployment.play()
        deployment.import_errors = cluster.api("GET", "importErrors")["import_errors"]
        cluster.stop()
        yield deployment


@pytest.mark.parametrize("name", STREAMS)
def test_scheduled_runs_cover_windows_and_wait_for_lateness(live, name):
    runs = live.runs(name, "scheduled")
    assert len(runs) >= 2
    for start, end, run_after, started in runs:
        assert ((start - live.start) % WINDOW, end - start) == (timedelta(0), WINDOW)
        assert end + LATENESS == run_after <= started
    assert runs[0][1] - live.start >= 2 * WINDOW, "the first run catches up"


@pytest.mark.parametrize("name", STREAMS)
def test_every_window_is_released_once(live, name):
    records = live.influx.query(f"SELECT * FROM {name}_private_releases", live.private)
    assert [record["window"] for record in records] == list(range(len(records)))
    assert live.start + len(records) * WINDOW >= live.runs(name, "scheduled")[-1][1]
    steps = len(records) * (WINDOW // STEP)
    assert_published(live.influx, live.private, name, live.start, STEP, steps)
    sent = [fields for key, fields in live.tap.versions().items() if key[0].startswith(name)]
    assert len(sent) == 2 * steps + len(records)
    assert all(len(fields) == 1 for fields in sent), "no point was ever sent with two values"


def test_the_other_worker_publishes_the_killed_tasks_own_noise(live):
    ((state, tries),) = live.cluster.sql(
        "SELECT state, try_number FROM task_instance"
        " WHERE dag_id = 'privconv_victim' AND run_id = %s",
        live.killed_run,
    )
    assert (state, tries >= 2) == ("success", True)
    assert live.tap.hung_lines
    assert all(live.tap.lines.count(line) >= 2 for line in live.tap.hung_lines)
    for worker in WORKERS:
        assert "received" in (live.cluster.folder / f"{worker}.log").read_text()


def test_a_refusal_is_not_retried(live):
    tasks = "SELECT state, try_number FROM task_instance WHERE dag_id = 'privconv_misspelt'"
    assert live.cluster.sql(tasks) == [("failed", 1)]


def test_a_broken_file_shows_among_the_import_errors(live):
    (error,) = live.import_errors
    assert "broken.yaml" in error["stack_trace"]


def test_another_dag_follows_the_sink(live):
    assert live.cluster.sql("SELECT 1 FROM dag_run WHERE dag_id = 'follower'")


def test_everything_listens_on_loopback(live):
    assert live.addresses == {"127.0.0.1"}


def test_no_raw_count_seed_or_credential_is_in_logs_or_airflows_tables(live):
    xcoms = [value for (value,) in live.cluster.sql("SELECT value FROM xcom")]
    assert {tuple(sorted(xcom)) for xcom in xcoms} == {("published", "released", "released_until")}
    tables = ("xcom", "asset_event", "serialized_dag", "rendered_task_instance_fields", "log")
    stored = [live.cluster.sql(f"SELECT * FROM {table}") for table in tables]
    text = live.cluster.logs() + repr(stored)
    assert "Windows released" in text, "the tasks' logs are among those searched"
    assert live.tap.authorizations == {f"Token {SINK_TOKEN}"}

    secrets = [PLANTED_DIGITS, SOURCE_TOKEN, SINK_TOKEN, LEDGER_PASSWORD]
    seeds = [bytes(seed) for seed in live.seeds() if seed]
    assert len(seeds) >= 2 * len(STREAMS)
    for seed in seeds:
        literal = repr(seed)[2:-1]
        secrets += [seed.hex(), base64.b64encode(seed).decode(), literal, json.dumps(literal)[1:-1]]
    assert [secret for secret in secrets if secret in text] == []
