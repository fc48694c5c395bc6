"""A throwaway PostgreSQL server on loopback."""

import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.availability import free_port, missing

USER = "privconv"
START_DEADLINE_SECONDS = 120


class Postgres:
    def __init__(self, port):
        self.port = port
        self._serials = itertools.count()

    def url(self, database, driver="psycopg"):
        return f"postgresql+{driver}://{USER}@127.0.0.1:{self.port}/{database}"

    def connect(self, database="postgres"):
        import psycopg

        return psycopg.connect(
            host="127.0.0.1", port=self.port, user=USER, dbname=database, autocommit=True
        )

    def create_database(self):
        name = f"test_{next(self._serials)}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return name

    def drop_database(self, name):
        with self.connect() as connection:
            connection.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


@pytest.fixture(scope="session")
def postgres():
    programs = _find_programs()
    if programs is None:
        missing("PostgreSQL's server is not installed (apt-get install postgresql)")
    # Not under pytest's folder, which is closed to other accounts when root runs the tests.
    with (
        tempfile.TemporaryDirectory(prefix="privconv-postgres-") as folder,
        _running(programs, Path(folder)) as server,
    ):
        yield server


@pytest.fixture
def postgres_url(postgres):
    name = postgres.create_database()
    yield postgres.url(name)
    postgres.drop_database(name)


def _find_programs():
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    # Debian keeps the server's programs off PATH.
    installed = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    newest = max(installed, key=lambda path: float(path.parts[-3]), default=None)
    return newest.parent if newest else None


def _unprivileged(folder):
    """Subprocess arguments to run in `folder` as anyone but root, as PostgreSQL demands."""
    if os.geteuid() != 0:
        return {"cwd": folder}
    account = pwd.getpwnam("nobody")
    os.chown(folder, account.pw_uid, account.pw_gid)
    return {"cwd": folder, "user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


@contextmanager
def _running(programs, folder):
    identity = _unprivileged(folder)
    data, log_path, port = folder / "data", folder / "server.log", free_port()
    options = ["--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync", f"--username={USER}"]
    subprocess.run(
        [programs / "initdb", *options, data], check=True, stdout=subprocess.DEVNULL, **identity
    )
    settings = [
        f"--port={port}",
        "--listen_addresses=127.0.0.1",
        "--unix_socket_directories=",
        "--fsync=off",
        "--max_connections=200",
    ]
    with log_path.open("w") as log:
        process = subprocess.Popen(
            [programs / "postgres", "-D", data, *settings], stdout=log, stderr=log, **identity
        )
    try:
        deadline = time.monotonic() + START_DEADLINE_SECONDS
        probe = [programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port), "-U", USER]
        while subprocess.run([*probe, "-d", "postgres"]).returncode != 0:
            if process.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"PostgreSQL did not start:\n{log_path.read_text()}", pytrace=False)
            time.sleep(0.1)
        yield Postgres(port)
    finally:
        process.send_signal(signal.SIGINT)  # Fast shutdown: do not wait for clients.
        process.wait()
