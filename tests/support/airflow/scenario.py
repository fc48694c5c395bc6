"""A bad day in a live deployment: a worker dies, a server fails, and people press every button."""

import json
import threading
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from functools import partial

import sqlalchemy

from tests.support.airflow.streams import plant_events, write_stream
from tests.support.influx.proxy import is_write, status

STEP, WINDOW, LATENESS = (timedelta(seconds=seconds) for seconds in (5, 20, 2))
QUICK_STREAMS = ("ads", "victim")
HOUR = timedelta(hours=1)
HOURLY_STEP, HOURS_DUE = HOUR / 6, 74
SOURCE_TOKEN, SINK_TOKEN, LEDGER_PASSWORD = "planted-s0urce", "planted-s1nk", "planted-l3dger"

_FOLLOWER = """\
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG
from privconv_plugin.airflow import sink_asset

with DAG("follower", schedule=sink_asset({path!r})):
    EmptyOperator(task_id="follow")
"""

# Retries come sooner than usual, and someone's callback logs every secret.
_POLICY = f"""\
import logging
from datetime import timedelta

def careless(context):
    log = logging.getLogger("airflow.task")
    log.info("Careless: {SOURCE_TOKEN} {SINK_TOKEN} {LEDGER_PASSWORD}")

def task_policy(task):
    if task.task_id == "release":
        task.retry_delay = task.max_retry_delay = timedelta(seconds=1)
        task.on_success_callback = [careless]
"""


def _writes_to(measurement):
    return lambda request: is_write(request) and request.body.startswith(f"{measurement},".encode())


class Scenario:
    """`ads` and `victim` have 20-second windows. `hourly` is three days behind, as after a pause.

    Each sink is behind `proxy`, which shows every value that was ever sent.
    """

    def __init__(self, cluster, influx, proxy):
        self.cluster, self.influx, self.proxy = cluster, influx, proxy
        self.raw, self.private = influx.new_database(), influx.new_database()
        now = datetime.now(UTC).replace(microsecond=0)
        self.start = now - 3 * WINDOW
        # Its next window is not due for 55 minutes.
        self.hourly_start = now - HOURS_DUE * HOUR - timedelta(minutes=10)
        self.edited_start = now - 12 * HOUR - timedelta(minutes=10)
        self.lost_lines, self.seeds = [], set()
        self._worker_is_dead = threading.Event()

    def play(self):
        self._write_files()
        self._inject_faults()
        connection = {"connection_id": "sink", "conn_type": "influxdb", "host": self.proxy.url}
        self.cluster.start(dags=6)
        self.paused_at_first = self.cluster.unpause()
        self.cluster.api(
            "POST", "connections", connection | {"extra": json.dumps({"token": SINK_TOKEN})}
        )
        self._trigger("ads", "future", logical_date=self.start + 1000 * HOUR)
        self.cluster.start_scheduler()
        self._kill_a_worker()
        self.cluster.wait_for("two scheduled runs of each quick stream", self._pause_when_done)
        self._press_buttons()
        self._edit_a_stream()
        self.cluster.wait_for_scheduler()
        self._wait_until_none(
            "the last tasks to end", "task_instance WHERE state IN ('queued', 'running')"
        )
        self.import_errors = self.cluster.api("GET", "importErrors")["import_errors"]
        self._note_seeds()

    def _write_files(self):
        folder = self.cluster.streams
        source = {"url": self.influx.url, "token_env": "SOURCE_ACCESS", "bucket": self.raw}
        sink = {"connection": "sink", "bucket": self.private, "timeout": "10m"}
        quick = {"start": self.start.isoformat(), "step": "5s", "window": "20s", "lateness": "2s"}
        for name in QUICK_STREAMS:
            plant_events(self.influx, self.raw, name, self.start, STEP, 1000)
            write_stream(folder, name, source, sink, **quick)
        write_stream(folder, "misspelt", source, sink, **quick, end=self.start + WINDOW)
        plant_events(self.influx, self.raw, "hourly", self.hourly_start, HOURLY_STEP, 500)
        hourly = {"step": "10m", "window": "1h", "lateness": "5m"}
        write_stream(folder, "hourly", source, sink, start=self.hourly_start.isoformat(), **hourly)
        plant_events(self.influx, self.raw, "edited", self.edited_start, HOURLY_STEP, 80)
        self._write_edited = partial(
            write_stream, folder, "edited", source, sink, start=self.edited_start, **hourly
        )
        self._write_edited(lateness="4h5m")
        (folder / "broken.yaml").write_text("name: [")
        self.cluster.add_file("dags/follower.py", _FOLLOWER.format(path=str(folder / "ads.yaml")))
        self.cluster.add_file("config/airflow_local_settings.py", _POLICY)

    def _inject_faults(self):
        def is_victims(request):
            if _writes_to("victim_private")(request) and not self.lost_lines:
                self.lost_lines = request.body.decode().splitlines()
                return True
            return False

        def is_hourlys_first_try(request):
            first_try = "task_instance WHERE dag_id = 'privconv_hourly' AND try_number = 1"
            return (
                _writes_to("hourly_private")(request)
                and self.cluster.sql(f"SELECT 1 FROM {first_try} AND state = 'running'")
                and not self.runs("hourly")
            )

        self.proxy.inject(lambda _: self._worker_is_dead.wait(3600) and None, on=is_victims)
        self.proxy.inject(status(503), on=is_hourlys_first_try)

    def _kill_a_worker(self):
        """While it writes a release that it has committed."""
        cluster = self.cluster
        victim = "dag_id = 'privconv_victim' AND state = 'running'"
        try:
            cluster.wait_for("the victim's first write", lambda: self.lost_lines)
            ((pid, self.killed_run),) = cluster.sql(
                f"SELECT pid, run_id FROM task_instance WHERE {victim}"
            )
            self.addresses = cluster.listening_addresses()
            cluster.kill(cluster.worker_of(pid))
        finally:
            self._worker_is_dead.set()
        # Its last heartbeat is aged, since a short timeout would end live tasks on a busy machine.
        age = (
            "UPDATE task_instance SET last_heartbeat_at = now() - interval '1 hour'"
            f" WHERE {victim} AND pid = %s RETURNING 1"
        )
        cluster.wait_for("the scheduler to miss the task", lambda: not cluster.sql(age, pid))

    def _pause_when_done(self):
        self._note_seeds()
        for (dag_id,) in self.cluster.sql("SELECT dag_id FROM dag WHERE NOT is_paused"):
            name = dag_id.removeprefix("privconv_")
            if name in QUICK_STREAMS:
                done = [run[0] for run in self.runs(name)]
                if len(done) < 2 or (name == "victim" and self.killed_run not in done):
                    continue
                self.cluster.api("PATCH", f"dags/{dag_id}", {"is_paused": True})
        return len(self.cluster.sql("SELECT 1 FROM dag WHERE is_paused")) == len(QUICK_STREAMS)

    def _press_buttons(self):
        cluster, start = self.cluster, self.hourly_start
        ((run_id, *_),) = cluster.wait_for("the catch-up", lambda: self.runs("hourly"))
        self.after_catch_up = self.influx.query("SELECT * FROM hourly_private", self.private)
        self.catch_up_tries = self.tries("hourly", run_id)
        cluster.api("POST", f"dags/privconv_hourly/dagRuns/{run_id}/clear", {"dry_run": False})
        self._trigger("hourly", "no_date", logical_date=None)
        self._trigger(
            "hourly",
            "future_interval",
            logical_date=start + timedelta(minutes=67),
            data_interval_start=start + timedelta(minutes=67),
            data_interval_end=start + 79 * HOUR,
        )
        day_two = (start + 30 * HOUR).isoformat()
        backfill = {"dag_id": "privconv_hourly", "from_date": day_two, "to_date": day_two}
        cluster.api("POST", "backfills", backfill)
        self._wait_until_none(
            "the cleared, triggered and backfilled runs",
            "dag_run WHERE dag_id IN ('privconv_hourly', 'privconv_misspelt')"
            " AND state IN ('queued', 'running')",
        )

    def _edit_a_stream(self):
        """After each edit, the next window falls due at the very time that the last one did."""
        edits = [
            {"lateness": "3h5m"},
            {"lateness": "5m", "end": self.edited_start + 9 * HOUR},
            {"lateness": "2h5m", "end": self.edited_start + 10 * HOUR},
            {"lateness": "5m", "window": "2h"},
        ]
        file = self.cluster.api("GET", "dags/privconv_edited")["file_token"]
        unfinished = "dag_run WHERE dag_id = 'privconv_edited' AND state IN ('queued', 'running')"
        self.cluster.wait_for("the run before the edits", lambda: self.runs("edited"))
        for edit in edits:
            self._write_edited(**edit)
            self.cluster.api("PUT", f"parseDagFile/{file}")
            summary = f"every {edit.get('window', '1h')} + {edit['lateness']}"
            self._wait_until_none(
                f"the edit to {summary}",
                "dag WHERE dag_id = 'privconv_edited'"
                f" AND (timetable_summary <> '{summary}' OR next_dagrun_create_after < now())",
            )
            self._wait_until_none(f"the run after the edit to {summary}", unfinished)

    def _trigger(self, name, run_id, **times):
        body = {key: time and time.isoformat() for key, time in times.items()}
        self.cluster.api("POST", f"dags/privconv_{name}/dagRuns", body | {"dag_run_id": run_id})

    def _wait_until_none(self, what, rows):
        self.cluster.wait_for(what, lambda: not self.cluster.sql(f"SELECT 1 FROM {rows}"))

    def _note_seeds(self):
        """Called often, since the ledger erases old ones."""
        url = self.cluster.environment["PRIVCONV_LEDGER"]
        with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as ledger:
            seeds = ledger.scalars(sqlalchemy.text("SELECT seed FROM privconv_seeds"))
            self.seeds |= {bytes(seed) for seed in seeds if seed}

    def runs(self, name, kind="scheduled"):
        """The successful ones."""
        return self.cluster.sql(
            "SELECT run_id, data_interval_start, data_interval_end, run_after, start_date"
            " FROM dag_run WHERE dag_id = %s AND run_type = %s AND state = 'success'"
            " ORDER BY run_after",
            f"privconv_{name}",
            kind,
        )

    def tries(self, name, run_id):
        ((tries,),) = self.cluster.sql(
            "SELECT try_number FROM task_instance WHERE dag_id = %s AND run_id = %s",
            f"privconv_{name}",
            run_id,
        )
        return tries

    def sent_lines(self):
        writes = filter(is_write, self.proxy.requests)
        return [line for request in writes for line in request.body.decode().splitlines()]

    def sent_values(self, name):
        """For each of a stream's series and times, the different fields that were ever sent."""
        values = defaultdict(set)
        for line in self.sent_lines():
            # A release's record has text, and so spaces, among its fields.
            series, *fields, time = line.split(" ")
            if series.startswith(f"{name}_private"):
                values[series, time].add(" ".join(fields))
        return values
