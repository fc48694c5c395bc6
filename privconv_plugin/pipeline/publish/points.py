"""From filter outputs to the table that a sink takes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from privconv_plugin.pipeline.publish.series import Piece
from privconv_plugin.timeline import Timeline


def points_of(piece: Piece, timeline: Timeline) -> pl.DataFrame:
    """A row per group and step: `time`, the tags, and each `<name>` and `<name>_stderr`."""
    if not piece.outputs:
        return pl.DataFrame()
    first = min(output.steps.start for output in piece.outputs.values())
    steps = range(first, max(output.steps.stop for output in piece.outputs.values()))
    groups = len(piece.members)
    columns = [pl.Series("time", np.tile(timeline.step_edges(steps)[:-1], groups))]
    group_of_row = np.repeat(np.arange(groups), len(steps))
    for tag in piece.members[0].tags:
        values = pl.Series(tag, [member.tags[tag] for member in piece.members], pl.String)
        columns.append(values.gather(group_of_row))
    published = np.zeros((groups, len(steps)), dtype=bool)
    for name, output in piece.outputs.items():
        own = slice(output.steps.start - first, output.steps.stop - first)
        published[:, own] |= ~np.isnan(output.stderr)
        for field, numbers in ((name, output.values), (f"{name}_stderr", output.stderr)):
            table = np.full((groups, len(steps)), np.nan)
            table[:, own] = numbers
            columns.append(pl.Series(field, table.ravel(), nan_to_null=True))
    points = pl.DataFrame(columns)
    return points if published.all() else points.filter(published.ravel())


def settled_part(piece: Piece) -> Piece:
    outputs = {
        name: output if output.settled_until is None else output.before(output.settled_until)
        for name, output in piece.outputs.items()
    }
    return replace(piece, outputs={name: kept for name, kept in outputs.items() if kept.steps})


def tails_of(piece: Piece, timeline: Timeline) -> Iterator[pl.DataFrame]:
    """Each filter's provisional points, with the true time in `<name>_time`, in milliseconds.

    The n-th newest is stamped n nanoseconds before the window's end. So no two tails share a time,
    and a tail adds nothing to the files in which InfluxDB 3 keeps older times.
    """
    for name, output in piece.outputs.items():
        if output.settled_until is None or not (tail := output.since(output.settled_until)).steps:
            continue
        edges = timeline.step_edges(tail.steps)
        age = len(tail.steps) - pl.lit(pl.Series(edges)).search_sorted(pl.col("time")).cast(
            pl.Int64
        )
        yield points_of(replace(piece, outputs={name: tail}), timeline).with_columns(
            (pl.col("time") // 1_000_000).alias(f"{name}_time"), time=int(edges[-1]) - age
        )
