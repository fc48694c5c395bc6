"""Time and peak memory of bounding each person's events in one window, read from a file.

python benchmarks/people.py --events 10000000 --people 1000000
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.pipeline.release.tally import read_counts
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.stores.opening import open_source
from privconv_plugin.timeline import to_nanoseconds

START = datetime(2026, 1, 1, tzinfo=UTC)
HOUR = 3_600 * 10**9
ROWS_AT_ONCE = 1_000_000


def write_events(path: Path, options: argparse.Namespace) -> None:
    """Events in time order, each from a random person, whose id is as long as a UUID."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for first in range(0, options.events, ROWS_AT_ONCE):
            numbers = np.arange(first, min(first + ROWS_AT_ONCE, options.events))
            rows = pl.DataFrame(
                {
                    "time": to_nanoseconds(START) + numbers * (HOUR // options.events),
                    "user": random.integers(options.people, size=len(numbers)),
                    "campaign": random.integers(options.groups, size=len(numbers)),
                }
            )
            rows.with_columns(
                pl.col("time").cast(pl.Datetime("ns", "UTC")),
                pl.col("user").cast(pl.String).str.pad_start(36, "u"),
            ).write_csv(file, include_header=not first)


def configure(path: Path, options: argparse.Namespace) -> StreamConfig:
    campaigns = "discover" if options.discover else [str(n) for n in range(options.groups)]
    return StreamConfig.model_validate(
        {
            "name": "people",
            "start": START.isoformat(),
            "step": "1m",
            "window": "1h",
            "budget": {"epsilon": 1, "delta": 1e-6},
            "protect": {"person": "user", "max_events": options.max_events},
            "source": {"path": path, "aggregate": "count", "group_by": {"campaign": campaigns}},
            "sink": {"path": path.with_name("private.csv")},
            "filters": [{"name": "counts", "type": "counts"}],
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--people", type=int, default=1_000_000)
    parser.add_argument("--groups", type=int, default=100)
    parser.add_argument("--max-events", type=int, default=5)
    parser.add_argument("--discover", action="store_true", help="select the groups privately")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.csv")
        # Another process writes the file, so that its memory is not counted.
        writer = multiprocessing.get_context("spawn").Process(
            target=write_events, args=(path, options)
        )
        writer.start()
        writer.join()
        config = configure(path, options)
        selection = Cost(mu=0.1, delta=2e-7) if options.discover else None
        began = time.perf_counter()
        with closing(open_source(config)) as source:
            source.connect()
            counts = read_counts(config, source, range(1), config.declared_groups, selection)
        seconds = time.perf_counter() - began
        megabytes = path.stat().st_size / 1e6

    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    print(f"read  {options.events:,} events of {options.people:,} people ({megabytes:,.0f} MB)")
    print(f"kept  {counts.values.sum():,.0f} events in {len(counts.groups):,} groups")
    print(f"took  {seconds:.1f} s, with a peak of {peak:,.0f} MB resident")


if __name__ == "__main__":
    main()
