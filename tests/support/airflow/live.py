"""Airflow's components as processes on loopback."""

import contextlib
import os
import secrets
import subprocess
import time

import psutil
import pytest
import urllib3

from tests.support.airflow.home import AirflowHome
from tests.support.availability import free_port

DEADLINE_SECONDS = 600


class LiveAirflow(AirflowHome):
    """A context manager. A subclass gives `sql`, which reads Airflow's own database."""

    def __init__(self, folder, settings, **variables):
        port = free_port()
        self._url = f"http://127.0.0.1:{port}"
        self._processes = {}
        settings = {
            "API__HOST": "127.0.0.1",
            "API__PORT": port,
            "API__BASE_URL": self._url,
            "API__SECRET_KEY": secrets.token_hex(32),
            "API_AUTH__JWT_SECRET": secrets.token_hex(64),
            "CORE__DAGS_ARE_PAUSED_AT_CREATION": False,
            "CORE__DAGS_FOLDER": folder / "dags",
            "CORE__EXECUTION_API_SERVER_URL": f"{self._url}/execution/",
            "CORE__HOSTNAME_CALLABLE": "socket.gethostname",
            "CORE__MIN_SERIALIZED_DAG_UPDATE_INTERVAL": 0,
            "CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": True,
            "DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": 600,
            "WORKERS__EXECUTION_API_TIMEOUT": 60,
        } | settings
        named = {f"AIRFLOW__{key}": str(value) for key, value in settings.items()}
        super().__init__(folder, **named | variables)
        for name in ("dags", "config"):
            (self.folder / name).mkdir()

    def __exit__(self, *_):
        self.stop()

    def unpause(self):
        """Returns the ids of the DAGs that were paused."""
        rows = self.sql("UPDATE dag SET is_paused = false WHERE is_paused RETURNING dag_id")
        return {dag_id for (dag_id,) in rows}

    def __enter__(self):
        return self

    def add_file(self, path, code):
        (self.folder / path).write_text(code)

    def stop(self):
        for name in reversed(list(self._processes)):
            self.kill(name)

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

    def listening_addresses(self):
        addresses = set()
        for process in self._processes.values():
            for member in [process, *process.children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    sockets = member.net_connections()
                    addresses |= {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}
        return addresses

    def api(self, method, path, body=None, root="api/v2"):
        token = urllib3.request("GET", f"{self._url}/auth/token", timeout=120).json()
        reply = urllib3.request(
            method,
            f"{self._url}/{root}/{path}",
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

    def logs(self):
        """Everything that the components and the tasks have logged."""
        return "\n".join(path.read_text(errors="replace") for path in self.folder.rglob("*.log"))
