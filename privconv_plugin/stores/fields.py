"""`field: [views, clicks]`: each field is read on its own, and named in the tag `field`."""

from collections.abc import Iterator, Mapping

import polars as pl

from privconv_plugin.arrays import Ints
from privconv_plugin.config.locations import FIELD_TAG
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.stores.base import Source, tag_columns
from privconv_plugin.stores.derived import DerivedSource


def each_field(config: StreamConfig) -> list[StreamConfig]:
    """The stream as it would be with one of its fields, for each of them."""
    source = config.source
    if not source.lists_fields:
        return [config]
    return [config.model_copy(update={"source": source.narrowed_to(f)}) for f in source.fields]


class SeveralFields(DerivedSource):
    def __init__(self, config: StreamConfig, by_field: Mapping[str, Source]) -> None:
        super().__init__(list(by_field.values()))
        self._by_field = by_field
        self._tags = tag_columns(len(config.tags))
        self._position = config.tags.index(FIELD_TAG)

    def read_totals(self, edges: Ints) -> pl.DataFrame:
        parts = self._by_field.items()
        return pl.concat(self._tagged(part.read_totals(edges), field) for field, part in parts)

    def read_events(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        for number, (field, part) in enumerate(self._by_field.items()):
            for events in part.read_events(start, end):
                if "person" in events:
                    # A person has the whole of their bound in each field.
                    events = events.with_columns(pl.col("person").replace("", None) + f" {number}")
                yield self._tagged(events, field)

    def _tagged(self, rows: pl.DataFrame, field: str) -> pl.DataFrame:
        own = tag_columns(len(self._tags) - 1)
        tags = [rows[name] for name in own]
        tags.insert(self._position, pl.repeat(field, rows.height, dtype=pl.String, eager=True))
        named = (tag.alias(name) for tag, name in zip(tags, self._tags, strict=True))
        return pl.DataFrame([*named, *rows.drop(own).get_columns()])
