"""Events from InfluxDB."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import polars as pl

from privconv_plugin.arrays import Ints
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import InputError
from privconv_plugin.stores.base import Source, tag_columns
from privconv_plugin.stores.influx.bucket import (
    NUMERIC_TYPES,
    Bins,
    Bucket,
    BucketStore,
    Selection,
    read_in_pieces,
)
from privconv_plugin.stores.influx.failures import retrying
from privconv_plugin.stores.influx.names import require_name

MOST_VALUES_IN_QUERY = 100
"""A tag with more values than this is returned by the server and filtered here."""

_ROWS_BEFORE_MERGING = 2_000_000


class InfluxSource(BucketStore, Source):
    def __init__(self, config: StreamConfig, open_bucket: Callable[[], Bucket]) -> None:
        super().__init__(open_bucket)
        self._config = config
        source = config.source
        scope = source.scope
        in_query = {tag: values for tag, values in scope.items() if _fits_in_query(tag, values)}
        self._selection = Selection(
            measurement=source.measurement or "",
            field=source.field or "",
            counts_points=source.aggregate == "count",
            where=in_query,
            tags=[*config.tags, *sorted(scope.keys() - in_query.keys() - set(config.tags))],
            person=config.protect.person,
        )
        self._tag_columns = tag_columns(len(config.tags))
        self._filters = [
            pl.col(column).is_in(pl.Series(scope[tag], dtype=pl.String).implode())
            for column, tag in zip(self._selection.tag_columns, self._selection.tags, strict=True)
            if tag in scope and tag not in in_query
        ]

    def check_names(self) -> None:
        retrying(self._check_names)

    def _check_names(self) -> None:
        source, bucket = self._config.source, self.bucket
        measurement, field = self._selection.measurement, self._selection.field
        require_name(
            measurement, "measurement", bucket.measurements(), f"The bucket {source.bucket!r}"
        )
        place = f"The measurement {measurement!r}"
        fields, tags = bucket.field_keys(measurement), bucket.tag_keys(measurement)
        require_name(field, "field", fields, place)
        for tag in (*source.where, *source.group_by):
            if tag in fields and tag not in tags:
                raise InputError(
                    f"{tag!r} is a field of {measurement!r}.", "where and group_by take only tags."
                )
            require_name(tag, "tag", tags, place)
        if self._selection.person is not None:
            require_name(self._selection.person, "tag or field", tags + fields, place)
        if not self._selection.counts_points:
            types = bucket.field_types(measurement, [field]).get(field)
            if types and not types & NUMERIC_TYPES:
                raise InputError(
                    f"The field {field!r} holds {' and '.join(sorted(types))} values, not numbers.",
                    "Choose another field, or count its points with aggregate: count.",
                )

    def read_totals(self, edges: Ints) -> pl.DataFrame:
        if edges[0] == edges[-1]:
            return self._by_step([], edges)
        # Servers bin evenly from 1970. Local days are assembled from bins that divide them all.
        width = int(np.gcd.reduce(np.diff(edges)))
        bins = Bins(width, int(edges[0]) % width)

        def read(start: int, end: int) -> Iterator[pl.DataFrame]:
            # Nothing is handed on before the reply has ended, so any failure can be retried.
            yield self._by_step(self.bucket.totals(self._selection, bins, start, end), edges)

        return pl.concat(read_in_pieces(read, int(edges[0]), int(edges[-1])))

    def _by_step(self, frames: Iterable[pl.DataFrame], edges: Ints) -> pl.DataFrame:
        schema = dict.fromkeys(self._tag_columns, pl.String)
        parts = [pl.DataFrame(schema=schema | {"step": pl.Int64, "total": pl.Float64})]
        rows, limit = 0, _ROWS_BEFORE_MERGING
        for frame in map(self._in_scope, frames):
            steps = np.searchsorted(edges, frame["time"].to_numpy(), side="right") - 1
            if len(steps) and not 0 <= steps.min() <= steps.max() < len(edges) - 1:
                raise self.bucket.failures.incomplete()
            parts.append(frame.select(*self._tag_columns, pl.Series("step", steps), "total"))
            rows += frame.height
            if rows > limit:
                # A reply may hold a row for each series, and a group may have very many series.
                parts = [pl.concat(parts).group_by(*self._tag_columns, "step").sum()]
                rows, limit = 0, max(limit, parts[0].height)
        return pl.concat(parts)

    def read_events(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        person = [] if self._selection.person is None else ["person"]
        for frame in read_in_pieces(partial(self.bucket.events, self._selection), start, end):
            yield self._in_scope(frame).select(*self._tag_columns, "time", "value", *person)

    def _in_scope(self, frame: pl.DataFrame) -> pl.DataFrame:
        frame = frame.with_columns(pl.col(self._selection.tag_columns).fill_null(""))
        return frame.filter(self._filters) if self._filters else frame


def _fits_in_query(tag: str, values: tuple[str, ...]) -> bool:
    # InfluxDB 2 finds no point under a condition on such a tag.
    if "@" in tag or tag == "$":
        return False
    # The versions disagree on whether a missing tag equals "", and on control characters.
    # InfluxDB 3 prints a statement and parses it again, which fails on a double quote.
    return 0 < len(values) <= MOST_VALUES_IN_QUERY and all(
        value and value.isprintable() and '"' not in value for value in values
    )
