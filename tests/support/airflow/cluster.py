"""A live Airflow on loopback: API server, DAG processor, scheduler and Celery workers on Redis."""

import contextlib
import os
import secrets
import shutil
import subprocess
import time

import psutil
import pytest
import urllib3

from tests.support.airflow.home import DAGS, AirflowHome
from tests.support.availability import free_port, missing

DEADLINE_SECONDS = 600
WORKERS = ("worker-1", "worker-2")


class AirflowCluster(AirflowHome):
    """Use it as a context manager, and call `start` once the streams are in place."""

    def __init__(self, folder, postgres, **variables):
        if not shutil.which("redis-server"):
            missing("Redis is not installed (apt-get install redis-server)")
        self._postgres, self._database = postgres, postgres.create_database()
        self._redis_port, port = free_port(), free_port()
        self._url = f"http://127.0.0.1:{port}"
        self._processes = {}
        settings = {
            "API__HOST": "127.0.0.1",
            "API__PORT": port,
            "API__BASE_URL": self._url,
            "API__SECRET_KEY": secrets.token_hex(32),
            "API_AUTH__JWT_SECRET": secrets.token_hex(64),
            "CELERY__BROKER_URL": f"redis://127.0.0.1:{self._redis_port}/0",
            "CELERY__OPERATION_TIMEOUT": 60,
            "CELERY__SYNC_PARALLELISM": 1,
            "CELERY__WORKER_CONCURRENCY": 1,
            "CORE__DAGS_ARE_PAUSED_AT_CREATION": False,
            "CORE__EXECUTION_API_SERVER_URL": f"{self._url}/execution/",
            "CORE__EXECUTOR": "CeleryExecutor",
            "CORE__HOSTNAME_CALLABLE": "socket.gethostname",
            "CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": True,
            "DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": 600,
            "DATABASE__SQL_ALCHEMY_CONN": postgres.url(self._database),
            "SCHEDULER__SCHEDULER_HEARTBEAT_SEC": 2,
            "SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT_DETECTION_INTERVAL": 2,
            "WORKERS__EXECUTION_API_TIMEOUT": 60,
        }
        named = {f"AIRFLOW__{key}": str(value) for key, value in settings.items()}
        super().__init__(folder, **named | variables)
        dags = shutil.copytree(DAGS, self.folder / "dags")
        self.environment["AIRFLOW__CORE__DAGS_FOLDER"] = str(dags)
        (self.folder / "config").mkdir()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._postgres.drop_database(self._database)

    def add_file(self, path, code):
        (self.folder / path).write_text(code)

    def stop(self):
        for name in reversed(list(self._processes)):
            self.kill(name)

    def start(self, dags):
        """Everything but the scheduler. It returns once that many DAGs are parsed."""
        redis = ["--bind", "127.0.0.1", "--port", str(self._redis_port), "--save", ""]
        self._spawn("redis", "redis-server", *redis)
        self.run("airflow", "db", "migrate")
        self._spawn("api-server", "airflow", "api-server")
        self._spawn("dag-processor", "airflow", "dag-processor")
        for name in WORKERS:
            options = ["--celery-hostname", name, "--pid", f"{name}.pid", "--without-mingle"]
            self._spawn(name, "airflow", "celery", "worker", "--skip-serve-logs", *options)
        self.wait_for("the API server", self._answers)
        self.wait_for("the DAGs", lambda: len(self.sql("SELECT 1 FROM serialized_dag")) >= dags)

    def start_scheduler(self):
        self._spawn("scheduler", "airflow", "scheduler", "--skip-serve-logs")

    def _spawn(self, name, *command):
        with (self.folder / f"{name}.log").open("w") as log:
            self._processes[name] = psutil.Popen(
                command,
                env=self.environment,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def kill(self, name):
        """SIGKILL a component with all its descendants, as a power cut would."""
        process = self._processes.pop(name)
        family, unseen = [], [process]
        while unseen:
            # Stopped first, so that none forks or reports another's death.
            with contextlib.suppress(psutil.NoSuchProcess):
                member = unseen.pop()
                member.suspend()
                family.append(member)
                unseen += member.children()
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()

    def worker_of(self, pid):
        ancestors = {parent.pid for parent in psutil.Process(pid).parents()}
        return next(name for name in WORKERS if self._processes[name].pid in ancestors)

    def listening_addresses(self):
        addresses = set()
        for process in self._processes.values():
            for member in [process, *process.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    sockets = member.net_connections()
                    addresses |= {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}
        return addresses

    def sql(self, statement, *parameters):
        """Rows from Airflow's own database."""
        with self._postgres.connect(self._database) as connection:
            return connection.execute(statement, parameters).fetchall()

    def api(self, method, path, body=None):
        token = urllib3.request("GET", f"{self._url}/auth/token", timeout=120).json()
        reply = urllib3.request(
            method,
            f"{self._url}/api/v2/{path}",
            json=body,
            headers={"Authorization": f"Bearer {token['access_token']}"},
            timeout=120,
        )
        assert reply.status < 300, reply.data
        return reply.json()

    def _answers(self):
        try:
            health = f"{self._url}/api/v2/monitor/health"
            return urllib3.request("GET", health, retries=False, timeout=30).status == 200
        except urllib3.exceptions.HTTPError:
            return False

    def wait_for(self, what, condition):
        deadline = time.monotonic() + DEADLINE_SECONDS
        while not (result := condition()):
            for name, process in self._processes.items():
                if process.poll() is not None:
                    self._fail(f"{name} ended while waiting for {what}.")
            if time.monotonic() > deadline:
                self._fail(f"Gave up waiting for {what}.")
            time.sleep(0.5)
        return result

    def _fail(self, message):
        tasks = self.sql(
            "SELECT dag_id, run_id, state, try_number FROM task_instance ORDER BY 1, 2"
        )
        errors = self.sql("SELECT filename, stacktrace FROM import_error")
        task_logs = sorted(self.folder.glob("logs/dag_id=*/*/*/*.log"), key=os.path.getmtime)
        tails = [
            f"--- {path}\n{path.read_text(errors='replace')[-2500:]}"
            for path in [*self.folder.glob("*.log"), *task_logs[-3:]]
        ]
        pytest.fail("\n".join([message, *map(str, tasks + errors), *tails]), pytrace=False)

    def wait_for_scheduler(self):
        """Until it has finished a loop that began after this call."""
        heartbeat = "SELECT latest_heartbeat FROM job WHERE job_type = 'SchedulerJob'"
        seen = set()
        self.wait_for("the scheduler", lambda: seen.update(self.sql(heartbeat)) or len(seen) > 2)

    def logs(self):
        """Everything that the components and the tasks have logged."""
        return "\n".join(path.read_text(errors="replace") for path in self.folder.rglob("*.log"))
