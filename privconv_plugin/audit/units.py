"""What the real tally makes of one made-up unit that does its worst."""

import itertools
from collections.abc import Sequence

import numpy as np
import polars as pl

from privconv_plugin.accounts.stream import Stream
from privconv_plugin.accounts.units import unit_of
from privconv_plugin.audit.experiment import Change
from privconv_plugin.audit.source import MadeUpSource
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.stream_keys import Group
from privconv_plugin.filters.channel import COUNTS
from privconv_plugin.pipeline.release.people import People
from privconv_plugin.pipeline.release.tally import RawCounts, read_counts
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.stores.base import tag_columns

MOST_GROUPS = 32
"""How many groups one made-up unit touches at most."""

_EXCESS = 3
_HEAP = 100_000
_FLOODED_STEPS = 8


def made_up_group(config: StreamConfig, number: int) -> Group:
    allowed = (config.source.group_by[tag] for tag in config.tags)
    discovers = config.source.discovers
    return tuple(
        values[0] if discovers and not isinstance(values, str) else f"group {number}"
        for values in allowed
    )


def tally(
    config: StreamConfig,
    cells: Sequence[tuple[int, int, int, int]],
    known: Sequence[Group],
    selection: Cost | None = None,
) -> RawCounts:
    """The first window's counts, from cells of (person, group, step, events).

    Each amount is far beyond the larger of its bounds.
    """
    people, groups, steps, events = zip(*cells, strict=True)
    edges = config.timeline.step_edges(range(max(steps) + 1))
    tags = zip(*(made_up_group(config, number) for number in groups), strict=True)
    records = pl.DataFrame(
        {
            **dict(zip(tag_columns(len(config.tags)), tags, strict=True)),
            "person": [f"person {number}" for number in people],
            "time": edges[list(steps)],
            "value": np.array(events, dtype=np.float64),
        }
    )
    if config.source.clip:
        records = records[np.repeat(np.arange(len(cells)), events)]
        records = records.with_columns(value=pl.lit(1000.0 * max(config.source.clip, key=abs)))
    stream, people = Stream.of(config), None
    if stream.terms.unit.period:
        people = People(stream, stream.terms.design(stream.timeline), 0)
        people.begin(range(1))
    return read_counts(stream, MadeUpSource(records), range(1), known, selection, people)


def piled(config: StreamConfig, most_steps: int) -> Change:
    """The change by a unit whose events are as close together as its bounds allow.

    Where the bounds are enforced, it offers more than they allow.
    """
    bounds, excess = unit_of(config).contribution, _EXCESS if config.protect.person else 1
    cells, left = [], bounds.events
    for group in range(MOST_GROUPS if config.tags else 1):
        for step in range(most_steps):
            events = min(left, bounds.per_step, bounds.per_group - step * bounds.per_step)
            if events > 0:
                cells += [(0, group, step, events)] * excess
                left -= events
    if config.protect.person:
        # Without a bound per step or group, a random choice would now fall on the first step alone.
        cells += cells[:1] * (_HEAP // cells[0][3])
    return _change(config, cells)


def flooded(config: StreamConfig, most_steps: int) -> Change:
    """The change by a person who fills several steps of many groups."""
    groups, steps = MOST_GROUPS if config.tags else 1, min(_FLOODED_STEPS, most_steps)
    events = min(unit_of(config).contribution.per_step, 10_000)
    places = itertools.product(range(groups), range(steps))
    return _change(config, [(0, group, step, events) for group, step in places])


def _change(config: StreamConfig, cells: list[tuple[int, int, int, int]]) -> Change:
    """The groups that the cells move, over the steps that they span."""
    groups, steps = max(cell[1] for cell in cells) + 1, max(cell[2] for cell in cells) + 1
    known = [made_up_group(config, number) for number in range(groups)]
    raw = tally(config, cells, known)
    moved = np.flatnonzero(raw.values.any(axis=1)).tolist() or [0]
    change = {COUNTS: raw.values[:, None], **raw.sums}
    return {name: rows[moved, :, :steps] for name, rows in change.items()}
