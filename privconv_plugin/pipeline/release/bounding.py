"""Holding each person to a bound per window, as records stream past.

Every event draws a fresh random priority. A person's events are taken in that order, and one is
passed over if it would break a bound. So the choice depends on that person's rows alone, and treats
all their events alike. The bounds nest (step within group within window), so an event that is
passed over among some of the rows is passed over among all of them: it can be forgotten at once.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from privconv_plugin.arrays import Floats, Ints
from privconv_plugin.pipeline.release.groups import Numbering
from privconv_plugin.privacy.contribution import Contribution
from privconv_plugin.privacy.randomness import Seed

# People are spread over shards that are trimmed one at a time, which keeps working memory small.
_SHARDS = 16
_BATCH_ROWS = 500_000
_MOST_ROWS_OF_SEVERAL_WINDOWS = 4_000_000
_MOST_DRAWS_PER_ROW = 100

PERSON = ("person", "window")
PERSON_IN_GROUP = (*PERSON, "group")


class TooManyRowsError(Exception):
    """Several windows were read at once, and they do not fit in memory together."""


@dataclass(frozen=True)
class Bound:
    """At most `events` events among the rows that agree in `columns`."""

    columns: tuple[str, ...]
    events: int

    def enforce(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Cut the `events` of rows that are sorted by priority."""
        events = pl.col("events")
        room = self.events - (events.cum_sum().over(self.columns) - events)
        return rows.with_columns(events=pl.min_horizontal(events, room)).filter(events > 0)


def bounds_of(contribution: Contribution) -> list[Bound]:
    """From the innermost outward, without those that the next one implies."""
    bounds = [Bound(PERSON, contribution.events)]
    if contribution.per_group < contribution.events:
        bounds.insert(0, Bound(PERSON_IN_GROUP, contribution.per_group))
    if contribution.per_step < contribution.per_group:
        bounds.insert(0, Bound((*PERSON_IN_GROUP, "step"), contribution.per_step))
    return bounds


def sample(
    chunks: Iterable[pl.DataFrame],
    bounds: Sequence[Bound],
    several_windows: bool,
    people: Numbering | None = None,
) -> Iterator[pl.DataFrame]:
    """The rows that the bounds leave, in shards that each hold whole people, by priority.

    A row stands for `events` events. Its `person` comes in as text and goes out as its number
    in `people`.
    """
    people = Numbering(["person"]) if people is None else people
    reservoir = _Reservoir(bounds)
    for batch in batched(chunks):
        for rows in _prioritised(people.label(batch, "person"), bounds[0].events):
            reservoir.add(rows)
            if several_windows and len(reservoir) > _MOST_ROWS_OF_SEVERAL_WINDOWS:
                raise TooManyRowsError
    return reservoir.drain()


def batched(chunks: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The same rows in chunks that are large enough to repay a join with everyone seen so far."""
    waiting: list[pl.DataFrame] = []
    count = 0
    for chunk in chunks:
        waiting.append(chunk)
        count += chunk.height
        if count >= _BATCH_ROWS:
            yield pl.concat(waiting)
            waiting, count = [], 0
    if count:
        yield pl.concat(waiting)


class _Reservoir:
    def __init__(self, bounds: Sequence[Bound]) -> None:
        self._bounds = bounds
        self._shards: list[list[pl.DataFrame]] = [[] for _ in range(_SHARDS)]

    def __len__(self) -> int:
        return sum(rows.height for shard in self._shards for rows in shard)

    def add(self, rows: pl.DataFrame) -> None:
        rows = rows.with_columns(shard=pl.col("person") % _SHARDS)
        for (number,), part in rows.partition_by("shard", as_dict=True, include_key=False).items():
            shard = self._shards[number]
            shard.append(part)
            # Trimming only when a shard has grown by half keeps the total work linear.
            if sum(map(len, shard[1:])) > max(len(shard[0]) // 2, _BATCH_ROWS // _SHARDS):
                shard[:] = [self._trimmed(shard)]

    def drain(self) -> Iterator[pl.DataFrame]:
        if len(self) <= _BATCH_ROWS:
            self._shards = [[rows for shard in self._shards for rows in shard]]
        while self._shards:
            if shard := self._shards.pop():
                yield self._trimmed(shard)

    def _trimmed(self, parts: list[pl.DataFrame]) -> pl.DataFrame:
        rows = pl.concat(parts).sort("priority")
        for bound in self._bounds:
            rows = bound.enforce(rows)
        return rows


def _prioritised(rows: pl.DataFrame, most: int) -> Iterator[pl.DataFrame]:
    """A row and a priority for each event that might be among the first `most` of its row.

    Where `most` is large, events share a priority in bundles of at most a hundredth of it.
    """
    bundle = -(-most // _MOST_DRAWS_PER_ROW)
    whole, rest = np.divmod(rows["events"].to_numpy(), bundle)
    for size, counts in ((pl.lit(bundle, pl.Int64), whole), (pl.Series(rest), np.sign(rest))):
        sized = rows.with_columns(events=size)
        left = counts > 0
        sized, counts = sized.filter(left), counts[left]
        priority: Floats = np.zeros(len(counts))
        for _ in range(-(-most // bundle)):
            if not len(counts):
                break
            priority = priority + _next_gaps(sized, counts)
            yield sized.with_columns(priority=priority)
            left = counts > 1
            sized, counts, priority = sized.filter(left), counts[left] - 1, priority[left]


def _next_gaps(rows: pl.DataFrame, counts: Ints) -> Floats:
    """Priorities are exponential, so the least of n more lies an exponential over n further on."""
    return np.abs(Seed.fresh().laplace("priority", rows.height)) / counts
