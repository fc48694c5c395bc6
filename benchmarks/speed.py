"""The reference job against the server alone and against a script, and at ten times its size."""

import time
from statistics import median

import numpy as np
import polars as pl
import urllib3

from benchmarks.bench import Bench, print_table, verdict
from benchmarks.reference_job import DAY, DENOISED, FILTERS, GROUPS, Events, line_batches
from privconv_plugin.accounts.terms import Terms
from privconv_plugin.mechanisms.release import Release, Rows
from privconv_plugin.privacy.randomness import Seed
from privconv_plugin.timeline import to_nanoseconds
from tests.support.influx.server import InfluxServer
from tests.support.streams.configs import START, stream_config

REPEATS = 3


def _published_lines(events: Events) -> list[bytes]:
    """The job's points, each once."""
    file = events.bench.new_folder() / "private.parquet"
    events.stream(file).run(events.end)
    points = pl.read_parquet(file).with_columns(pl.col("time").dt.epoch("ns"))
    return line_batches("clicks_private", points.sort("campaign", "time"))


def _server_alone(events: Events, lines: list[bytes]) -> tuple[float, float]:
    """Seconds to answer the query, whose reply is thrown away, and to take ready-made lines."""
    query = (
        f"SELECT sum(count) FROM clicks WHERE time >= {to_nanoseconds(START)} "
        f"AND time < {to_nanoseconds(events.end)} GROUP BY time(1m), campaign fill(none)"
    )
    fields = {"q": query, "db": events.database, "epoch": "ns", "chunked": "true"}
    with events.empty_sink(events.points) as sink:
        began = time.perf_counter()
        reply = urllib3.request("GET", f"{events.server.url}/query", fields=fields, timeout=600)
        answered = time.perf_counter()
        for batch in lines:
            events.server.write(sink, batch)
        written = time.perf_counter()
    assert reply.data.count(b"],[") > 0.99 * events.points, "The reply is incomplete."
    return answered - began, written - answered


def _script(events: Events) -> float:
    with events.empty_sink(events.points) as sink:
        where = events.server.port, events.database, sink
        what = START.isoformat(), events.end.isoformat(), len(events.campaigns)
        return events.bench.run_peer("competent_script.py", *where, *what).seconds


def _spread(seconds: list[float]) -> str:
    return f"{median(seconds):.2f} ({min(seconds):.2f} to {max(seconds):.2f})"


def job(bench: Bench) -> None:
    runs, alone, scripts = [], [], []
    with InfluxServer(bench.new_folder()) as server:
        events = Events(bench, server, bench.scaled(GROUPS), DAY)
        lines = _published_lines(events)
        for _ in range(REPEATS):
            runs.append(events.catch_up())
            alone.append(_server_alone(events, lines))
            scripts.append(_script(events))
    seconds, (reads, writes) = [run.seconds for run in runs], zip(*alone, strict=True)
    slower, faster = median(seconds) / median(map(sum, alone)), median(scripts) / median(seconds)
    print_table(
        f"The reference job, {len(events.campaigns):,} groups: the median of {REPEATS} runs",
        ["Measure", "Result", "Target"],
        [
            ["`privconv run`, s", _spread(seconds), ""],
            ["Its own CPU time, s", _spread([run.cpu_seconds for run in runs]), ""],
            ["The server's read alone, s", _spread(list(reads)), ""],
            ["The server's write alone, s", _spread(list(writes)), ""],
            ["The script, s", _spread(scripts), ""],
            ["privconv ÷ server", f"{slower:.2f}", verdict("at most 1.25", slower <= 1.25)],
            ["Script ÷ privconv", f"{faster:.2f}", verdict("at least 1.7", faster >= 1.7)],
        ],
    )


def denoised_job(bench: Bench) -> None:
    with InfluxServer(bench.new_folder()) as server:
        events = Events(bench, server, bench.scaled(GROUPS), DAY)
        pairs = [(events.catch_up(), events.catch_up(DENOISED)) for _ in range(REPEATS)]
    runs = dict(zip(("Plain", "Denoised"), zip(*pairs, strict=True), strict=True))
    rows = [
        [name, _spread([run.seconds for run in own]), _spread([run.cpu_seconds for run in own])]
        for name, own in runs.items()
    ]
    plain, denoised = (median(run.seconds for run in own) for own in runs.values())
    target = verdict("at most 1.5", denoised <= 1.5 * plain)
    print_table(
        f"The reference job with `denoise`, {len(events.campaigns):,} groups",
        ["", "Seconds", "Its own CPU seconds"],
        [*rows, ["Denoised ÷ plain", f"{denoised / plain:.2f}, {target}", ""]],
    )


def noise(bench: Bench) -> None:
    config = stream_config(bench.scratch, filters=FILTERS[:1])
    design, windows, groups = (
        Terms.of(config).design(config.timeline),
        range(24),
        bench.scaled(GROUPS),
    )
    counts = np.random.default_rng(0).poisson(20, (groups, 1440)).astype(np.float64)
    rows = Rows(0, np.zeros(groups, dtype=np.int64), counts[:, :0])
    ours, theirs = [], []
    for _ in range(REPEATS):
        began = time.perf_counter()
        seeds = {window: Seed.fresh() for window in windows}
        Release(design, config.timeline, 0, windows, seeds).apply(counts, rows)
        ours.append(counts.size / 1e6 / (time.perf_counter() - began))
        theirs.append(counts.size / 1e6 / bench.peer_noise("python-dp", counts)[1])
    faster = median(ours) / median(theirs)
    print_table(
        f"Noise on {counts.size:,} counts: the median of {REPEATS} runs",
        ["Measure", "Result", "Target"],
        [
            ["privconv, shaped, million a second", _spread(ours), ""],
            ["python-dp, white, million a second", _spread(theirs), ""],
            ["privconv ÷ python-dp", f"{faster:.1f}", verdict("at least 20", faster >= 20)],
        ],
    )


def scaling(bench: Bench) -> None:
    groups, rows, base = bench.scaled(GROUPS), [], None
    for size, days in ((groups, 1), (10 * groups, 1), (groups, 10)):
        with InfluxServer(bench.new_folder()) as server:
            events = Events(bench, server, size, days * DAY)
            runs = [events.catch_up() for _ in range(1 if base else REPEATS)]
        seconds = median(run.seconds for run in runs)
        peak = max(run.peak_megabytes for run in runs)
        met = base and seconds <= 11 * base and peak < 1000
        target = verdict("at most 11, under 1 GB", bool(met)) if base else ""
        base = base or seconds
        figures = [f"{seconds:.1f}", f"{seconds / base:.1f}", f"{peak:,.0f}"]
        rows.append([f"{size:,}", str(days), *figures, target])
    header = ["Groups", "Days", "Seconds", "÷ reference", "Peak MB", "Target"]
    print_table("Ten times the job", header, rows)
