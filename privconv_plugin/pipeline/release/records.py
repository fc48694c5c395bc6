"""A source's records as rows of tags, step and window, under the fixed rules for odd values.

No record can raise an error here: a stream that stalled would reveal it.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.pipeline.release.amounts import with_floor
from privconv_plugin.stores.base import LARGEST_COUNT, Source, tag_columns

_MOST_PARTIAL_SUMS = 1_000_000


def read_rows(config: StreamConfig, source: Source, windows: range) -> Iterator[pl.DataFrame]:
    """A row for each record that counts, with its number of `events`, and any `amount` of each.

    An amount is clipped; a record whose amount is missing, NaN or infinite is ignored. A count of
    events is rounded down; one below 1, above `LARGEST_COUNT` or not a number is ignored. So is a
    record without a person, where people are protected: one person could own any number of them.
    """
    edges = config.timeline.step_edges(config.timeline.steps_of(windows))
    value = pl.col("value")
    columns = [pl.col(tag) for tag in tag_columns(len(config.tags))]
    usable = pl.col("time").is_between(int(edges[0]), int(edges[-1]), closed="left")
    if config.source.clip:
        usable &= value.is_finite()
        amount = value.clip(*config.source.clip)
        columns += [pl.lit(1, pl.Int64).alias("events"), amount.alias("amount")]
    else:
        usable &= value.is_between(1, LARGEST_COUNT)
        columns.append(value.floor().cast(pl.Int64).alias("events"))
    if config.protect.person:
        usable &= pl.col("person") != ""
        columns.append(pl.col("person"))
    window_of = _window_numbers(config, windows)
    for chunk in source.read_events(int(edges[0]), int(edges[-1])):
        rows = chunk.filter(usable).select("time", *columns)
        step = (np.searchsorted(edges, rows["time"].to_numpy(), "right") - 1).astype(np.uint32)
        yield rows.drop("time").with_columns(step=step, window=window_of.gather(step))


def read_sums(config: StreamConfig, source: Source, windows: range) -> pl.DataFrame:
    """Where no person is protected: the `events` and the `total` of each group and step.

    Amounts are also kept apart by their `floor`.
    """
    if not config.source.clip:
        totals = source.read_totals(config.timeline.step_edges(config.timeline.steps_of(windows)))
        totals = totals.filter(pl.col("total").is_finite())
        window = _window_numbers(config, windows).gather(totals["step"])
        return totals.with_columns(events="total", window=window)
    tags = tag_columns(len(config.tags))
    numbers = {"step": pl.UInt32, "window": pl.UInt32, "floor": pl.Float64}
    numbers |= {"events": pl.Int64, "total": pl.Float64}
    parts = [pl.DataFrame(schema=dict.fromkeys(tags, pl.String) | numbers)]

    def summed(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.group_by(*tags, "step", "window", "floor").agg(pl.col("events", "total").sum())

    for rows in read_rows(config, source, windows):
        parts.append(summed(with_floor(rows, config).rename({"amount": "total"})))
        if sum(map(len, parts[1:])) > max(len(parts[0]), _MOST_PARTIAL_SUMS):
            parts = [summed(pl.concat(parts))]
    return pl.concat(parts)


def _window_numbers(config: StreamConfig, windows: range) -> pl.Series:
    """The window of each of the steps."""
    starts = [config.timeline.first_step(k) for k in range(windows.start, windows.stop + 1)]
    return pl.Series(np.repeat(np.asarray(windows, dtype=np.uint32), np.diff(starts)))
