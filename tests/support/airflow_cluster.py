"""A live Airflow on loopback: API server, DAG processor, scheduler and Celery workers on Redis."""

import contextlib
import secrets
import shutil
import subprocess
import time

import psutil
import pytest
import urllib3

from tests.support.airflow_home import DAGS, AirflowHome
from tests.support.availability import free_port, missing

DEADLINE_SECONDS = 420
WORKERS = ("worker-1", "worker-2")

# The stock 30 s would only make the test wait.
_QUICK_RETRIES = """\
from datetime import timedelta

def task_policy(task):
    task.retry_delay = task.max_retry_delay = timedelta(seconds=1)
"""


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
            "CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": True,
            "DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": 60,
            "DATABASE__SQL_ALCHEMY_CONN": postgres.url(self._database),
            "SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": 20,
            "SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT_DETECTION_INTERVAL": 2,
            "WORKERS__EXECUTION_API_TIMEOUT": 60,
            "WORKERS__MIN_HEARTBEAT_INTERVAL": 2,
        }
        named = {f"AIRFLOW__{key}": str(value) for key, value in settings.items()}
        super().__init__(folder, **named | variables)
        self._dags = shutil.copytree(DAGS, self.folder / "dags")
        self.environment["AIRFLOW__CORE__DAGS_FOLDER"] = str(self._dags)
        (self.folder / "config").mkdir()
        (self.folder / "config/airflow_local_settings.py").write_text(_QUICK_RETRIES)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._postgres.drop_database(self._database)

    def add_dag(self, file_name, code):
        (self._dags / file_name).write_text(code)

    def stop(self):
        for name in reversed(list(self._processes)):
            self.kill(name)

    def start(self, connections=()):
        redis = ["--bind", "127.0.0.1", "--port", str(self._redis_port), "--save", ""]
        self._spawn("redis", "redis-server", *redis)
        self.run("airflow", "db", "migrate")
        self._spawn("api-server", "airflow", "api-server")
        self._spawn("dag-processor", "airflow", "dag-processor")
        for name in WORKERS:
            options = ["--celery-hostname", name, "--pid", f"{name}.pid", "--without-mingle"]
            self._spawn(name, "airflow", "celery", "worker", "--skip-serve-logs", *options)
        self.wait_for("the API server", self._answers)
        for connection in connections:
            self.api("POST", "connections", connection)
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
                    log = (self.folder / f"{name}.log").read_text()
                    pytest.fail(f"{name} ended before {what}:\n{log[-4000:]}", pytrace=False)
            if time.monotonic() > deadline:
                pytest.fail(f"Gave up on {what}. The logs are in {self.folder}.", pytrace=False)
            time.sleep(0.5)
        return result

    def logs(self):
        """Everything that the components and the tasks have logged."""
        return "\n".join(path.read_text(errors="replace") for path in self.folder.rglob("*.log"))
