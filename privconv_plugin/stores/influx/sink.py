"""Private series into InfluxDB."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial

import polars as pl

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import RefusalError
from privconv_plugin.filters.hodrick_prescott import HodrickPrescottSpec
from privconv_plugin.stores.base import RELEASES_SUFFIX, ReleaseRecord, Sink, StoreFacts
from privconv_plugin.stores.influx.bucket import (
    ALL_TIME,
    Bucket,
    BucketStore,
    Selection,
    read_in_pieces,
)
from privconv_plugin.stores.influx.failures import EmptyWriteError, TooLargeError, retrying
from privconv_plugin.stores.influx.line_protocol import batches, format_lines

_ROWS_AT_ONCE = 100_000
_STALE_REVISIONS = (
    "InfluxDB 3 does not always keep the last write of a point, so an HP filter may show an "
    "earlier revision, with that revision's error bar. Privacy is not affected."
)


class InfluxSink(BucketStore, Sink):
    def __init__(self, config: StreamConfig, open_bucket: Callable[[], Bucket]) -> None:
        super().__init__(open_bucket)
        self._config = config
        self._measurement = config.sink.measurement or ""
        self._retention: timedelta | None = None

    def connect(self) -> StoreFacts:
        facts = super().connect()
        self._retention = facts.retention
        if self.bucket.version == 3 and self._rewrites_points():
            return replace(facts, warnings=(*facts.warnings, _STALE_REVISIONS))
        return facts

    def _rewrites_points(self) -> bool:
        specs = self._config.filters if self._config.mechanism == "stream" else ()
        return any(isinstance(spec, HodrickPrescottSpec) for spec in specs)

    def check_writable(self) -> None:
        with suppress(EmptyWriteError):
            retrying(partial(self.bucket.write, b""))
        fields = [spec.name + end for spec in self._config.filters for end in ("", "_stderr")]
        stored = retrying(partial(self.bucket.field_types, self._measurement, fields))
        for field, types in stored.items():
            if "float" not in types:
                raise RefusalError(
                    f"Field type conflict: {field!r} in {self._measurement!r} already holds "
                    f"{' and '.join(sorted(types))} values, not floats.",
                    "Rename the filter or sink.measurement.",
                )

    def write(self, points: pl.DataFrame) -> None:
        self._store(self._measurement, points)

    def record_releases(self, records: Sequence[ReleaseRecord]) -> None:
        integers = dict.fromkeys(["time", "window", "epoch", "end"], pl.Int64)
        points = pl.DataFrame(
            [(r.start, r.window, r.epoch, r.end, r.stream, r.epsilon, r.delta) for r in records],
            schema=integers | {"stream": pl.String, "epsilon": pl.Float64, "delta": pl.Float64},
            orient="row",
        )
        self._store(self._measurement + RELEASES_SUFFIX, points)

    def released_until(self) -> dict[str, int]:
        selection = Selection(self._measurement + RELEASES_SUFFIX, "end", False, {}, ["stream"])

        def read(start: int, end: int) -> Iterator[pl.DataFrame]:
            if frames := list(self.bucket.last_values(selection, start, end)):
                yield pl.concat(frames).drop_nulls()

        ends: dict[str, int] = {}
        for frame in read_in_pieces(read, *ALL_TIME):
            for stream, end in frame.iter_rows():
                ends[stream] = max(end, ends.get(stream, end))
            # Pieces come newest first. Older ones hold only what this stream has since passed.
            if self._config.name in ends:
                break
        return ends

    def _store(self, measurement: str, points: pl.DataFrame) -> None:
        tags = [name for name, kind in points.schema.items() if kind == pl.String]
        for rows in points.iter_slices(_ROWS_AT_ONCE):
            for batch in batches(format_lines(measurement, rows, tags, self.bucket.version)):
                self._send(batch)
        # 1.x says when it drops an expired point. Later versions may take it and never show it.
        if self._retention and self.bucket.version > 1:
            oldest = time.time_ns() - int(self._retention.total_seconds()) * 10**9
            if (points["time"] < oldest).any():
                raise self.bucket.failures.beyond_retention()

    def _send(self, lines: pl.Series) -> None:
        body = lines.str.join("").cast(pl.Binary).item()
        try:
            retrying(partial(self.bucket.write, body))
        except TooLargeError:
            if len(lines) == 1:
                raise
            self._send(lines[: len(lines) // 2])
            self._send(lines[len(lines) // 2 :])
