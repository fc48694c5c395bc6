"""A counter stream against the same stream under `sum`, and its memory in a long catch-up."""

from collections.abc import Iterator
from statistics import median

import numpy as np
import polars as pl

from benchmarks.bench import Bench, Usage, print_table, verdict
from benchmarks.reference_job import DAY, FILTERS, GROUPS, Stream
from privconv_plugin.timeline import to_nanoseconds
from tests.support.influx.server import InfluxServer
from tests.support.streams.configs import START

REPEATS = 3
LONG_DAYS = (2, 6)
_HOSTS_PER_RACK = 100


def _readings(series: int, hours: int) -> Iterator[pl.DataFrame]:
    """A reading a minute from each host, an hour at a time."""
    random, totals = np.random.default_rng(0), np.zeros((series, 1), dtype=np.int64)
    hosts = pl.Series(np.repeat(np.arange(series), 60))
    names = {"host": "h" + hosts.cast(str), "rack": "r" + (hosts // _HOSTS_PER_RACK).cast(str)}
    for hour in range(hours):
        totals = totals[:, -1:] + random.poisson(20, (series, 60)).cumsum(axis=1)
        times = to_nanoseconds(START) + (60 * hour + np.tile(np.arange(60), series)) * 60 * 10**9
        yield pl.DataFrame({"time": times, **names, "count": totals.ravel()})


def _store(server: InfluxServer, database: str, rows: pl.DataFrame) -> None:
    line = pl.format("requests,host={},rack={} count={}i {}", "host", "rack", "count", "time")
    server.write(database, rows.select(line.str.join("\n")).item().encode())


def _catch_up(bench: Bench, source: dict, aggregate: str, days: int = 1) -> Usage:
    folder = bench.new_folder()
    sink = {"path": str(folder / "private.parquet")}
    source = source | {"field": "count", "aggregate": aggregate}
    return Stream.create(folder, source=source, sink=sink, filters=FILTERS).run(START + days * DAY)


def _compared(bench: Bench, source: dict) -> list[str]:
    pairs = [[_catch_up(bench, source, how) for how in ("sum", "counter")] for _ in range(REPEATS)]
    seconds = [median(run.seconds for run in runs) for runs in zip(*pairs, strict=True)]
    ratio = median(counter.seconds / summed.seconds for summed, counter in pairs)
    return [*(f"{n:.1f}" for n in seconds), f"{ratio:.2f}", verdict("at most 1.5", ratio <= 1.5)]


def run(bench: Bench) -> None:
    series, path = bench.scaled(GROUPS), bench.scratch / "readings.csv"
    day = pl.concat(_readings(series, 24))
    day.cast({"time": pl.Datetime("ns", "UTC")}).write_csv(path)
    hosts, racks = ({tag: day[tag].unique().sort().to_list()} for tag in ("host", "rack"))
    with InfluxServer(bench.new_folder()) as server:
        database = server.new_database()
        for rows in _readings(series, 24 * max(LONG_DAYS)):
            _store(server, database, rows)
        influx = {"url": server.url, "bucket": database, "measurement": "requests"}
        rows = [
            [name, f"{len(*groups.values()):,}", *_compared(bench, source | {"group_by": groups})]
            for name, source in (("InfluxDB", influx), ("CSV", {"path": str(path)}))
            for groups in (hosts, racks)
        ]
        header = ["Source", "Groups", "`sum`, s", "`counter`, s", "Ratio", "Target"]
        print_table(f"{series:,} counters for a day: the median of {REPEATS} runs", header, rows)
        runs = {n: _catch_up(bench, influx | {"group_by": racks}, "counter", n) for n in LONG_DAYS}
    short, long = (run.peak_megabytes for run in runs.values())
    rows = [[str(days), f"{run.peak_megabytes:,.0f}", ""] for days, run in runs.items()]
    rows[-1][-1] = verdict("within 20%", long <= 1.2 * short)
    print_table("A counter's catch-up, by rack", ["Days", "Peak MB", "Target"], rows)
