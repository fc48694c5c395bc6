"""Events from a file, a glob or a folder of parts."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from privconv_plugin.arrays import Ints
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import TransientError
from privconv_plugin.stores.base import LARGEST_COUNT, Source, StoreFacts, tag_columns
from privconv_plugin.stores.files.conventions import Conventions
from privconv_plugin.stores.files.events import EventFile
from privconv_plugin.stores.files.parts import parts_of, required_parts
from privconv_plugin.stores.files.reading import fingerprint, open_unchanging
from privconv_plugin.timeline import to_nanoseconds

READ_AHEAD_BYTES = 128 << 20
"""The most memory that events kept for later reads may take."""

_END_OF_TIME = int(np.iinfo(np.int64).max)


class _ReadAhead:
    """Every event with `start <= time < end`. When memory runs short, `end` moves back.

    Rows come in any order, so each read that is not served from here costs a whole pass. A
    catch-up moves forward in time, and so needs one pass for each memory-full of events.
    """

    def __init__(self, start: int, version: object) -> None:
        self.start, self.end, self.version = start, _END_OF_TIME, version
        self._chunks: list[pl.DataFrame] = []
        self._bytes = 0

    def add(self, events: pl.DataFrame) -> None:
        self._keep(events)
        while self._bytes > READ_AHEAD_BYTES:
            times = pl.concat([chunk["time"] for chunk in self._chunks]).to_numpy()
            self.end = int(np.partition(times, len(times) * 2 // 3)[len(times) * 2 // 3])
            chunks, self._chunks, self._bytes = self._chunks, [], 0
            while chunks:
                self._keep(chunks.pop())

    def give_up(self) -> None:
        self.end, self._chunks, self._bytes = self.start, [], 0

    def _keep(self, events: pl.DataFrame) -> None:
        events = _between(events, self.start, self.end)
        if events.height:
            # Joining copies the text, which otherwise keeps its whole block of the file alive.
            events = events.sort("time").with_columns(pl.col(pl.String) + "")
            self._chunks.append(events)
            # The estimate leaves out the 16 bytes that point to each text.
            texts = events.dtypes.count(pl.String()) * events.height
            self._bytes += int(events.estimated_size()) + 16 * texts

    def between(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        for chunk in self._chunks:
            first, stop = chunk["time"].to_numpy().searchsorted([start, end])
            if first < stop:
                yield chunk.slice(first, stop - first)


class FileSource(Source):
    """Raw rows stay in this process's memory, and only until `close`."""

    def __init__(self, config: StreamConfig) -> None:
        assert config.source.path is not None
        self._config = config
        self._path = config.source.path
        self._ahead: _ReadAhead | None = None
        self._conventions = Conventions(config.source)

    def conventions(self) -> dict[str, str]:
        return self._conventions.known

    def keep_to(self, conventions: Mapping[str, str]) -> None:
        self._conventions.fixed = dict(conventions)
        self._ahead = None

    def connect(self) -> StoreFacts:
        parts = required_parts(self._path)
        with open_unchanging(parts[0]):
            count = "file" if parts == [self._path] else "files"
            return StoreFacts(f"{count} {self._path}")

    def close(self) -> None:
        self._ahead = None

    def check_names(self) -> None:
        """It reads the whole file, so that a check also finds what is ambiguous in it."""
        start = to_nanoseconds(self._config.timeline.start)
        for _ in self._read_file(start, start, check_names=True):
            pass

    def read_totals(self, edges: Ints) -> pl.DataFrame:
        keys = [*tag_columns(len(self._config.tags)), "step"]
        schema = {**dict.fromkeys(keys, pl.String()), "step": pl.Int64(), "total": pl.Float64()}
        totals, fresh = pl.DataFrame(schema=schema), 0
        # NaN compares as larger than any number, so it too counts as 0.
        count = pl.when(pl.col("value").abs() <= LARGEST_COUNT).then("value").otherwise(0.0)
        for events in self.read_events(int(edges[0]), int(edges[-1])):
            steps = edges.searchsorted(events["time"].to_numpy(), side="right") - 1
            totals.vstack(
                events.select(*keys[:-1], step=pl.Series(steps, dtype=pl.Int64), total=count),
                in_place=True,
            )
            fresh += events.height
            if fresh > max(1 << 19, totals.height // 2):
                totals, fresh = totals.group_by(keys).agg(pl.col("total").sum()), 0
        return totals.group_by(keys).agg(pl.col("total").sum())

    def read_events(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        version = self._version()
        ahead = self._ahead
        if ahead and ahead.version == version and ahead.start <= start and end <= ahead.end:
            return ahead.between(start, end)
        return self._read_file(start, end)

    def _read_file(self, start: int, end: int, check_names: bool = False) -> Iterator[pl.DataFrame]:
        self._ahead = None
        ahead = _ReadAhead(start, self._version())
        for events in EventFile(self._path, self._config, self._conventions, check_names).events():
            ahead.add(events)
            if ahead.start < ahead.end < end:
                # It cannot hold even this read, whose caller now needs the memory.
                ahead.give_up()
            if (due := _between(events, start, end)).height:
                yield due
        if self._version() != ahead.version:
            raise TransientError(
                f"The files of {self._path} changed while they were being read.", "Try again."
            )
        self._ahead = ahead

    def _version(self) -> object:
        return [(part, fingerprint(part)) for part in parts_of(self._path)]


def _between(events: pl.DataFrame, start: int, end: int) -> pl.DataFrame:
    return events.filter(pl.col("time").is_between(start, end, closed="left"))
