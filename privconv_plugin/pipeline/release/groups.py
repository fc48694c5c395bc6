"""Giving rows the number of their group or person, by exact comparison of text."""

from collections.abc import Sequence

import polars as pl

from privconv_plugin.config.locations import FIELD_TAG
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.stream_keys import Group
from privconv_plugin.stores.base import tag_columns


class GroupIndex:
    """The published groups, numbered in the order given."""

    def __init__(self, config: StreamConfig, groups: Sequence[Group]) -> None:
        self._tags = tag_columns(len(config.tags))
        columns = {tag: [group[i] for group in groups] for i, tag in enumerate(self._tags)}
        self._table = pl.DataFrame(columns, dict.fromkeys(self._tags, pl.String))
        self._table = self._table.with_row_index("group")
        others = {group: groups.index(group) for group in config.other_groups if group in groups}
        self._fallback = pl.lit(next(iter(others.values()), None), pl.UInt32)
        if others and config.source.lists_fields:
            at = config.tags.index(FIELD_TAG)
            by_field = {group[at]: number for group, number in others.items()}
            self._fallback = pl.col(self._tags[at]).replace_strict(by_field, return_dtype=pl.UInt32)

    def label(self, rows: pl.DataFrame) -> pl.DataFrame:
        """`rows` with `group` in place of the tags. Unlisted groups go to `other`, or nowhere."""
        if not self._tags:
            return rows.with_columns(group=pl.lit(0, pl.UInt32))
        rows = rows.join(self._table, on=self._tags, how="left")
        rows = rows.with_columns(pl.col("group").fill_null(self._fallback))
        return rows.drop(self._tags).drop_nulls("group")

    def unlisted(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.join(self._table, on=self._tags, how="anti")


class Numbering:
    """Numbers the distinct values of some text columns as they turn up."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = list(columns)
        self._seen = pl.DataFrame(schema=dict.fromkeys(columns, pl.String))

    def __len__(self) -> int:
        return self._seen.height

    def label(self, rows: pl.DataFrame, name: str) -> pl.DataFrame:
        """`rows` with the number, called `name`, in place of the columns."""
        new = rows.select(self._columns).unique().join(self._seen, on=self._columns, how="anti")
        # A polars string can keep the whole chunk that it came from alive; a copy does not.
        new = new.select(pl.concat_str(pl.col(column), pl.lit("")) for column in self._columns)
        self._seen = pl.concat([self._seen, new], rechunk=True)
        numbered = rows.join(self._seen.with_row_index("number"), on=self._columns)
        return numbered.drop(self._columns).rename({"number": name})

    @property
    def table(self) -> pl.DataFrame:
        """A row for each number."""
        return self._seen

    def values(self, numbers: Sequence[int]) -> list[tuple[str, ...]]:
        return self._seen[list(numbers)].rows()
