"""A person over a month: the total error beside counting events up to a bound, and the time."""

import shutil
from datetime import timedelta

import numpy as np
import polars as pl
import scipy

from benchmarks.bench import Bench, Usage, print_table, verdict
from benchmarks.reference_job import DAY, HOUR, MINUTE, Stream
from privconv_plugin.accounts.stream import Stream as Accounted
from privconv_plugin.arrays import Floats
from privconv_plugin.audit.commits import scratch_journal
from privconv_plugin.audit.source import MadeUpSource
from privconv_plugin.operations.expected_error import expected_error
from privconv_plugin.pipeline.release.commit import release_windows
from privconv_plugin.timeline import to_nanoseconds
from tests.support.streams.configs import START, stream_config

MONTH = 30 * DAY
STEPS, WINDOWS = MONTH // MINUTE, MONTH // HOUR
PERSON = {"person": "user", "max_events": 5}
_BOUNDS = np.unique(np.geomspace(1, 2048, 45).round().astype(int))
_MINUTE = 60 * 10**9


def made_up_month(people: int) -> pl.DataFrame:
    """Visits follow the time of day, and a person's number of them is log-normal.

    A visit has two events on average, a few minutes apart.
    """
    random = np.random.default_rng(0)
    visitors = np.repeat(np.arange(people), np.ceil(random.lognormal(0, 1.5, people)).astype(int))
    busy = 1 - 0.7 * np.cos(2 * np.pi * np.arange(STEPS) / (DAY // MINUTE))
    begins = random.choice(STEPS, len(visitors), p=busy / busy.sum())
    events = random.geometric(0.5, len(visitors))
    minutes = np.repeat(begins, events) + random.exponential(3, events.sum())
    month = pl.DataFrame({"user": np.repeat(visitors, events), "minute": minutes})
    time = to_nanoseconds(START) + (pl.col("minute") * _MINUTE).cast(pl.Int64)
    return (
        month.filter(pl.col("minute") < STEPS)
        .sort("minute")
        .select(pl.col("user").cast(pl.String), step=pl.col("minute").cast(pl.Int64), time=time)
    )


def _by_step(events: pl.DataFrame) -> Floats:
    return np.bincount(events["step"].to_numpy(), minlength=STEPS).astype(float)


class _Comparison:
    """Both sides have the same shaped noise, for `bound` events at once."""

    def __init__(self, bench: Bench, events: pl.DataFrame, half_life: timedelta) -> None:
        self._bench, self._events, self._half_life = bench, events, half_life
        self._true = _by_step(events)
        stream = self._stream(1)
        design = stream.terms.design(stream.timeline)
        (spec,) = stream.config.filters
        self._stderr = expected_error(stream.terms, stream.timeline, spec, design).stderr

    def _stream(self, bound: int) -> Accounted:
        minutes = f"{self._half_life // MINUTE}m"
        config = stream_config(
            self._bench.scratch,
            protect=PERSON | {"max_events": bound, "period": "30d"},
            source={"connection": "none", "bucket": "none", "measurement": "none", "field": "n"},
            filters=[
                {"name": "sum", "type": "decayed_sum", "decay": "exponential", "half_life": minutes}
            ],
        )
        return Accounted.of(config)

    def _figures(self, bound: int, kept: Floats) -> tuple[float, int, Floats]:
        factor = 0.5 ** (MINUTE / self._half_life)
        bias = scipy.signal.lfilter([1], [1, -factor], self._true - kept)
        return (bound * self._stderr) ** 2 + float(np.mean(bias**2)), bound, kept

    def counting(self) -> tuple[float, int, Floats]:
        """The least error, its bound, and the events kept in each step."""
        ranked = self._events.with_columns(rank=pl.col("step").cum_count().over("user"))
        tried = (self._figures(n, _by_step(ranked.filter(pl.col("rank") <= n))) for n in _BOUNDS)
        return min(tried, key=lambda figures: figures[0])

    def fitting(self, most: int) -> tuple[float, int, Floats]:
        """The same for the real job, trying bounds downward until the error rises."""
        records = self._events.select("time", person="user", value=1.0)
        best = None
        for bound in map(int, _BOUNDS[most >= _BOUNDS][::-1]):
            if best and bound > 0.8 * best[1] and bound > 8:
                continue
            seen = []
            with scratch_journal("clicks") as journal:
                arguments = self._stream(bound), journal, MadeUpSource(records), range(WINDOWS)
                list(release_windows(*arguments, lambda raw, seen=seen: seen.append(raw.events)))
            figures = self._figures(bound, np.concatenate(seen))
            if best and figures[0] > best[0]:
                break
            best = figures
        return best

    def shares(self, kept: Floats) -> str:
        last = slice(-(DAY // MINUTE), None)
        return (
            f"{kept.sum() / self._true.sum():.1%}, {kept[last].sum() / self._true[last].sum():.1%}"
        )


def errors(bench: Bench) -> None:
    rows = []
    for people, half_life in ((1_000, DAY), (10_000, DAY), (100_000, DAY), (10_000, HOUR)):
        events = made_up_month(bench.scaled(people))
        comparison = _Comparison(bench, events, half_life)
        counting = comparison.counting()
        fitting = comparison.fitting(-(-counting[1] // 2))
        cells = [f"{bench.scaled(people):,}", f"{len(events):,}", f"{half_life // HOUR}h"]
        for error, bound, kept in (fitting, counting):
            cells += [f"{error:,.0f}", str(bound), comparison.shares(kept)]
        rows.append([*cells, f"{counting[0] / fitting[0]:.1f}"])
    header = ["People", "Events", "Half-life", "privconv", "Bound", "Kept, on day 30"]
    header += ["Counting", "Bound", "Kept, on day 30", "Counting ÷ privconv"]
    print_table("Total squared error over a month, each at its best bound", header, rows)


def _one_window(stream: Stream, window: int) -> Usage:
    """The best of three runs, each from the same ledger."""
    folder, saved, runs = stream.folder, stream.folder.with_suffix(".saved"), []
    if window:
        stream.run(START + window * HOUR)
    shutil.copytree(folder, saved)
    for _ in range(3):
        shutil.rmtree(folder)
        shutil.copytree(saved, folder)
        runs.append(stream.run(START + (window + 1) * HOUR))
    shutil.rmtree(saved)
    return min(runs, key=lambda usage: usage.seconds)


def speed(bench: Bench) -> None:
    people = bench.scaled(1_000_000)
    month = made_up_month(people).select(
        pl.col("time").cast(pl.Datetime("ns", "UTC")), pl.col("user").str.pad_start(36, "u")
    )
    # The same events, all in the first hour.
    hour = month.with_columns(time=START + (pl.col("time") - START) / WINDOWS)
    rows = []
    for title, events, windows in (("A month", month, (0, WINDOWS - 1)), ("An hour", hour, (0,))):
        path = bench.new_folder() / "events.parquet"
        events.write_parquet(path)
        source = {"path": str(path), "aggregate": "count"}
        plain, over_a_month = (
            Stream.create(bench.new_folder(), protect=protect, source=source)
            for protect in (PERSON, PERSON | {"period": "30d"})
        )
        for window in windows:
            without, within = _one_window(plain, window), _one_window(over_a_month, window)
            met = within.seconds <= 2 * without.seconds and within.peak_megabytes < 1000
            rows.append(
                [
                    title,
                    "last" if window else "first",
                    *(f"{usage.seconds:.1f}" for usage in (without, within)),
                    *(f"{usage.peak_megabytes:,.0f}" for usage in (without, within)),
                    verdict("twice the time, under 1 GB", met),
                ]
            )
    print_table(
        f"One window of a period, with {len(month):,} events from {people:,} people",
        [
            "Events lie in",
            "Window",
            "Seconds",
            "With `period`",
            "Peak MB",
            "With `period`",
            "Target",
        ],
        rows,
    )
