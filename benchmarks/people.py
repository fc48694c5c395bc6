"""`privconv run` on one window of very many events, in which each person's are bounded."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.bench import Bench, print_table, verdict
from benchmarks.reference_job import HOUR, Stream
from privconv_plugin.timeline import to_nanoseconds
from tests.support.influx.server import InfluxServer
from tests.support.streams.configs import START

EVENTS, PEOPLE, MAX_EVENTS = 10_000_000, 1_000_000, 5
CAMPAIGNS = [str(number) for number in range(100)]
_ROWS_AT_ONCE = 100_000


def _store_events(bench: Bench, store: Callable[[pl.DataFrame], None]) -> int:
    """Events in time order, each from a random person. Returns how many the bound allows."""
    random, events = np.random.default_rng(0), bench.scaled(EVENTS)
    per_person = np.zeros(bench.scaled(PEOPLE), dtype=np.int64)
    for first in range(0, events, _ROWS_AT_ONCE):
        numbers = np.arange(first, min(first + _ROWS_AT_ONCE, events))
        people = random.integers(len(per_person), size=len(numbers))
        per_person += np.bincount(people, minlength=len(per_person))
        columns = {
            "time": to_nanoseconds(START) + numbers * (3_600 * 10**9 // events),
            # As long as a UUID.
            "user": pl.Series(people).cast(pl.String).str.pad_start(36, "u"),
            "campaign": random.integers(len(CAMPAIGNS), size=len(numbers)),
        }
        store(pl.DataFrame(columns))
    return int(np.minimum(per_person, MAX_EVENTS).sum())


def _append(path: Path, rows: pl.DataFrame) -> None:
    with path.open("ab") as file:
        rows = rows.cast({"time": pl.Datetime("ns", "UTC")})
        rows.write_csv(file, include_header=not file.tell())


def _write(server: InfluxServer, database: str, rows: pl.DataFrame) -> None:
    line = pl.format('clicks,campaign={} user="{}",seen=1i {}', "campaign", "user", "time")
    server.write(database, rows.select(line.str.join("\n")).item().encode())


def _measure(bench: Bench, source: dict, campaigns: list[str] | str, allowed: int) -> list[str]:
    stream = Stream.create(
        bench.new_folder(),
        protect={"person": "user", "max_events": MAX_EVENTS},
        source=source | {"aggregate": "count", "group_by": {"campaign": campaigns}},
        filters=[{"name": "counts", "type": "counts"}],
    )
    usage = stream.run(START + HOUR)
    points = pl.read_csv(stream.folder / "private.csv")
    error = (points["counts_stderr"] ** 2).sum() ** 0.5
    return [
        f"{usage.seconds:.0f}",
        f"{usage.peak_megabytes:,.0f}",
        f"{allowed:,}",
        f"{points['counts'].sum():,.0f} ± {error:,.0f}",
        verdict("under 1 GB", usage.peak_megabytes < 1000),
    ]


def run(bench: Bench) -> None:
    path = bench.scratch / "events.csv"
    allowed, file = _store_events(bench, partial(_append, path)), {"path": str(path)}
    rows = [
        ["CSV", *_measure(bench, file, CAMPAIGNS, allowed)],
        ["CSV, with discovery", *_measure(bench, file, "discover", allowed)],
    ]
    with InfluxServer(bench.new_folder()) as server:
        database = server.new_database()
        allowed = _store_events(bench, partial(_write, server, database))
        source = {"url": server.url, "bucket": database, "measurement": "clicks", "field": "seen"}
        rows.append(["InfluxDB", *_measure(bench, source, CAMPAIGNS, allowed)])
    print_table(
        f"One window of {bench.scaled(EVENTS):,} events from {bench.scaled(PEOPLE):,} people",
        ["Source", "Seconds", "Peak MB", "Events allowed", "Published total", "Target"],
        rows,
    )
