"""From filter outputs to the table that a sink takes."""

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
    published = np.zeros(len(steps), dtype=bool)
    for name, output in piece.outputs.items():
        own = slice(output.steps.start - first, output.steps.stop - first)
        published[own] |= ~np.isnan(output.stderr)
        for field, numbers in ((name, output.values), (f"{name}_stderr", output.stderr)):
            table = np.full((groups, len(steps)), np.nan)
            table[:, own] = numbers
            columns.append(pl.Series(field, table.ravel(), nan_to_null=True))
    points = pl.DataFrame(columns)
    return points if published.all() else points.filter(np.tile(published, groups))
