"""Servers of versions 2 and 3 that a test can restart, from programs named in the environment."""

import subprocess
import time

import urllib3

from tests.support.availability import free_port
from tests.support.influx.server import InfluxApi
from tests.support.influx.targets import Target2, Target3, named_server


class Program:
    def __init__(self, folder):
        self.folder, self.address = folder, f"127.0.0.1:{free_port()}"
        self.api = InfluxApi(f"http://{self.address}")

    def __enter__(self):
        self.folder.mkdir()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def restart(self, *options):
        self.stop()
        self.start(*options)

    def start(self, *options):
        log = self.folder / "server.log"
        with log.open("ab") as output:
            command = [named_server(self.version, "PROGRAM"), *self.arguments(), *options]
            self._process = subprocess.Popen(command, stdout=output, stderr=output)
        deadline = time.monotonic() + 120
        while not self._answers():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"The server did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.1)

    def _answers(self):
        try:
            return urllib3.request("GET", f"{self.api.url}/health", retries=False).status < 500
        except urllib3.exceptions.HTTPError:
            return False

    def stop(self):
        self._process.kill()
        self._process.wait()


class Program2(Program):
    version = 2

    def arguments(self):
        paths = [f"--{part}-path={self.folder / part}" for part in ("bolt", "sqlite", "engine")]
        return [f"--http-bind-address={self.address}", "--reporting-disabled", *paths]

    def set_up(self):
        first = {"username": "admin", "password": "made-up-word", "org": "org", "bucket": "first"}
        token = self.api.call("POST", "/api/v2/setup", first)["auth"]["token"]
        return Target2(self.api.url, token, "org")


class Program3(Program):
    version = 3

    def arguments(self):
        return [
            "serve",
            "--node-id=test",
            "--object-store=file",
            f"--data-dir={self.folder / 'data'}",
            f"--http-bind={self.address}",
            "--disable-telemetry-upload",
            "--wal-flush-interval=20ms",
            # Each run's writes go to Parquet before the next run's, as on a busy server.
            "--wal-snapshot-size=1",
        ]

    def set_up(self):
        return Target3(
            self.api.url, self.api.call("POST", "/api/v3/configure/token/admin")["token"]
        )


PROGRAMS = [kind for kind in (Program2, Program3) if named_server(kind.version, "PROGRAM")]
