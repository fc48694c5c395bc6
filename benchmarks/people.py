"""Time and peak memory of `privconv run` on one window in which each person's events are bounded.

python -m benchmarks.people [--source influxdb] [--discover]
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl
import urllib3
import yaml

from privconv_plugin.timeline import to_nanoseconds
from tests.support.influx_server import InfluxServer
from tests.support.streams import START

HOUR = 3_600 * 10**9
ROWS_AT_ONCE = 100_000


def made_up_events(options: argparse.Namespace) -> Iterator[pl.DataFrame]:
    """Events in time order, each from a random person."""
    random = np.random.default_rng(0)
    for first in range(0, options.events, ROWS_AT_ONCE):
        numbers = np.arange(first, min(first + ROWS_AT_ONCE, options.events))
        yield pl.DataFrame(
            {
                "time": to_nanoseconds(START) + numbers * (HOUR // options.events),
                "user": random.integers(options.people, size=len(numbers)),
                "campaign": random.integers(options.groups, size=len(numbers)),
            }
        )


def store_events(source: dict[str, str], options: argparse.Namespace) -> int:
    """Returns how many of the events the bound allows."""
    per_person = np.zeros(options.people, dtype=np.int64)
    for number, rows in enumerate(made_up_events(options)):
        per_person += np.bincount(rows["user"], minlength=options.people)
        as_long_as_a_uuid = pl.col("user").cast(pl.String).str.pad_start(36, "u")
        if "path" in source:
            rows = rows.with_columns(
                as_long_as_a_uuid, pl.col("time").cast(pl.Datetime("ns", "UTC"))
            )
            with Path(source["path"]).open("ab") as file:
                rows.write_csv(file, include_header=not number)
        else:
            line = pl.format(
                'clicks,campaign={} user="{}",seen=1i {}', "campaign", as_long_as_a_uuid, "time"
            )
            body = rows.select(line.str.join("\n")).item().encode()
            address = f"{source['url']}/write?db={source['bucket']}"
            reply = urllib3.request("POST", address, body=body, timeout=300)
            if reply.status != 204:
                raise RuntimeError(reply.data)
    return int(np.minimum(per_person, options.max_events).sum())


def write_config(path: Path, source: dict[str, str], options: argparse.Namespace) -> None:
    campaigns = "discover" if options.discover else [str(n) for n in range(options.groups)]
    settings = {
        "name": "people",
        "start": "2026-01-01T00:00:00Z",
        "end": "2026-01-01T01:00:00Z",
        "step": "1m",
        "window": "1h",
        "budget": {"epsilon": 1, "delta": 1e-6},
        "protect": {"person": "user", "max_events": options.max_events},
        "source": {**source, "aggregate": "count", "group_by": {"campaign": campaigns}},
        "sink": {"path": "private.csv"},
        "filters": [{"name": "counts", "type": "counts"}],
    }
    path.write_text(yaml.safe_dump(settings))


def measure_run(config: Path) -> str:
    ledger = f"sqlite:///{config.with_name('ledger.sqlite')}"
    began = time.perf_counter()
    run = subprocess.Popen(
        [sys.executable, "-m", "privconv_plugin", "run", str(config), "--ledger", ledger]
    )
    _, status, usage = os.wait4(run.pid, 0)
    run.returncode = os.waitstatus_to_exitcode(status)
    if run.returncode:
        sys.exit("The run failed.")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return (
        f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, {time.perf_counter() - began:.1f} s in "
        f"all, and a peak of {megabytes:,.0f} MB resident"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--source", choices=["file", "influxdb"], default="file")
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--people", type=int, default=1_000_000)
    parser.add_argument("--groups", type=int, default=100)
    parser.add_argument("--max-events", type=int, default=5)
    parser.add_argument("--discover", action="store_true", help="select the groups privately")
    options = parser.parse_args()

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        source = {"path": str(folder / "events.csv")}
        if options.source == "influxdb":
            server = stack.enter_context(InfluxServer(folder / "influxdb"))
            source = {"url": server.url, "bucket": server.new_database()}
            source |= {"measurement": "clicks", "field": "seen"}
        # A child starts with its parent's peak memory, so the events are made elsewhere.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            allowed = pool.submit(store_events, source, options).result()
        write_config(folder / "people.yaml", source, options)
        cost = measure_run(folder / "people.yaml")
        points = pl.read_csv(folder / "private.csv")

    error = (points["counts_stderr"] ** 2).sum() ** 0.5
    print(f"read       {options.events:,} events of {options.people:,} people")
    print(f"allowed    {allowed:,} events")
    print(
        f"published  {points['counts'].sum():,.0f} ± {error:,.0f} events in "
        f"{points['campaign'].n_unique():,} groups"
    )
    print(f"took       {cost}")


if __name__ == "__main__":
    main()
