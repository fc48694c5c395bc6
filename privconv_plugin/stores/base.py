"""What the pipeline asks of a source and of a sink. Times are nanoseconds since 1970, in UTC."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import polars as pl

from privconv_plugin.arrays import Ints
from privconv_plugin.config.readiness import Signal
from privconv_plugin.config.text import PROVISIONAL_SUFFIX as PROVISIONAL_SUFFIX
from privconv_plugin.config.text import RELEASES_SUFFIX as RELEASES_SUFFIX

LARGEST_COUNT = 1e12
"""Under `aggregate: sum`, a record larger than this either way, or not a number, counts as 0."""


def tag_columns(count: int) -> list[str]:
    """What a source calls the columns for `StreamConfig.tags`, so that no user's name collides."""
    return [f"tag_{position}" for position in range(count)]


@dataclass(frozen=True)
class Endpoint:
    """A server and the credentials for it."""

    url: str
    token: str | None = field(default=None, repr=False)
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    org: str | None = None


ConnectionLookup = Callable[[str], Endpoint]
"""Resolves a config's `connection` id."""


@dataclass(frozen=True)
class StoreFacts:
    """What a store says of itself. None of it depends on the events."""

    description: str
    retention: timedelta | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class ReleaseRecord:
    """The public record of one window's release."""

    stream: str
    window: int
    start: int
    end: int
    epsilon: float
    delta: float
    epoch: int
    since: int | None = None
    """The start of the gap before this window, or else its own start."""
    unit: str = ""
    note: str = ""
    """What changed with this window, for those who read the series."""
    terms: str = ""
    """What it cost, for `resume` to book. Format 1 recorded none of these four."""


RECORD_COLUMNS: dict[str, pl.DataType] = {
    "time": pl.Int64(),
    "stream": pl.String(),
    **dict.fromkeys(["window", "epoch", "end"], pl.Int64()),
    **dict.fromkeys(["epsilon", "delta"], pl.Float64()),
    "since": pl.Int64(),
    **dict.fromkeys(["unit", "note", "terms"], pl.String()),
}


def record_table(records: Sequence[ReleaseRecord]) -> pl.DataFrame:
    rows = [vars(record) | {"time": record.start} for record in records]
    return pl.DataFrame(rows, schema=RECORD_COLUMNS)


def records_in(table: pl.DataFrame) -> list[ReleaseRecord]:
    rows = table.rename({"time": "start"}).sort("start").iter_rows(named=True)
    return [ReleaseRecord(**{k: v for k, v in row.items() if v is not None}) for row in rows]


@dataclass(frozen=True)
class Gap:
    """A time from which a source does not hold all of its events."""

    start: int
    missing: str
    """What a window there needs, in words."""
    last: int | None = None
    """The gap's last moment, where it is known."""


class Store(ABC):
    @abstractmethod
    def connect(self) -> StoreFacts:
        """Reach the store, or raise. Called once, before anything else."""

    def close(self) -> None:  # noqa: B027
        """Let go of connections and cached rows."""


class Source(Store):
    """Events within `SourceConfig.scope`. A read returns all of them or raises.

    Tag columns are named by `tag_columns` and hold text; a missing tag is the empty string.
    """

    def conventions(self) -> dict[str, str]:
        """How times and numbers are read, by the key of `source` that can declare each.

        Declaring what was detected gives an equal value. What is detected is known after a read;
        what is unsettled, or has no effect, is absent.
        """
        return {}

    def keep_to(self, conventions: Mapping[str, str]) -> None:
        """Before any read: go by these where none is declared, and raise if a record cannot."""

    @abstractmethod
    def check_names(self) -> None:
        """Raise, with the nearest real name, if the measurement, field or a tag does not exist."""

    def cautions(self) -> tuple[str, ...]:
        """What `check` should say of how the records are kept."""
        return ()

    def first_gap(self, edges: Ints) -> Gap | None:
        """The first proof that data is absent from the windows with these edges."""
        return None

    def has_events(self, start: int, end: int) -> bool:
        return any(events.height for events in self.read_events(start, end))

    def read_signal(self, signal: Signal, start: int, end: int, width: int) -> Ints:
        """In order, each time `start + n * width` that begins a stretch with a point in it."""
        raise NotImplementedError

    def read_readings(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        """Like `read_events`, with a column `series`: text that tells a group's series apart."""
        raise NotImplementedError

    def last_readings(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        """Readings before `end`, among which is each series' last, if that is since `start`."""
        return self.read_readings(start, end)

    @abstractmethod
    def read_totals(self, edges: Ints) -> pl.DataFrame:
        """Events per group and step, for any `aggregate` but `value`.

        Step i is `edges[i] <= time < edges[i + 1]`. The columns are the tags, `step` (Int64) and
        `total` (Float64). A pair may be absent, which is zero, or repeated, which adds.
        """

    @abstractmethod
    def read_events(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        """Every record with `start <= time < end`, in chunks of bounded size and in any order.

        The columns are the tags, `time` (Int64), `value` (Float64: the field as it is stored, so
        possibly null or not finite; 1 under `aggregate: count`) and, where a person is protected,
        `person` (text; null if the record has none).
        """


def add_up(chunks: Iterable[pl.DataFrame], tags: int, edges: Ints) -> pl.DataFrame:
    """From the chunks of `Source.read_events` to `Source.read_totals`."""
    keys = [*tag_columns(tags), "step"]
    schema = {**dict.fromkeys(keys, pl.String()), "step": pl.Int64(), "total": pl.Float64()}
    totals, fresh = pl.DataFrame(schema=schema), 0
    # NaN compares as larger than any number, so it too counts as 0.
    count = pl.when(pl.col("value").abs() <= LARGEST_COUNT).then("value").otherwise(0.0)
    for events in chunks:
        steps = edges.searchsorted(events["time"].to_numpy(), side="right") - 1
        totals.vstack(
            events.select(*keys[:-1], step=pl.Series(steps, dtype=pl.Int64), total=count),
            in_place=True,
        )
        fresh += events.height
        if fresh > max(1 << 19, totals.height // 2):
            totals, fresh = totals.group_by(keys).agg(pl.col("total").sum()), 0
    return totals.group_by(keys).agg(pl.col("total").sum())


class Sink(Store):
    overwrites = True
    """Known once connected. If false, `write` leaves a stored value as it is."""

    @abstractmethod
    def check_writable(self) -> None:
        """Raise if a write would be refused. It stores nothing."""

    @abstractmethod
    def write(self, points: pl.DataFrame) -> None:
        """Store points, or raise. They are durable once `flush` has returned.

        The columns are `time` (Int64), the tags under their own names (text), and the fields
        (Float64). A value replaces the one stored for its time, tags and field; a null leaves it.
        Old windows keep the tags that they were released with, which may not be the config's.
        """

    def write_provisional(self, points: pl.DataFrame) -> None:
        """Like `write`, to a place of their own. Only for a sink that does not overwrite."""
        raise NotImplementedError

    def flush(self) -> None:
        """Make every earlier `write` durable."""

    def abandon(self) -> None:
        """Make a write that is waiting for the server, on another thread, raise."""

    @abstractmethod
    def record_releases(self, records: Sequence[ReleaseRecord]) -> None:
        """Store the records durably. Storing one twice changes nothing."""

    @abstractmethod
    def read_releases(self, stream: str, until: int) -> list[ReleaseRecord]:
        """A stream's records that begin before `until`, in order. `unit` may be left out."""

    @abstractmethod
    def released_until(self) -> dict[str, int]:
        """For each stream that has recorded a release here, the end of its latest window."""
