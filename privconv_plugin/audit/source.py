"""A source of made-up records."""

from collections.abc import Iterator

import polars as pl

from privconv_plugin.arrays import Ints
from privconv_plugin.stores.base import Source, StoreFacts


class MadeUpSource(Source):
    """Serves `records`, which have the columns of `read_events`."""

    def __init__(self, records: pl.DataFrame, chunk_rows: int = 100_000) -> None:
        self._records = records
        self._chunk_rows = chunk_rows

    def connect(self) -> StoreFacts:
        return StoreFacts("made-up records")

    def check_names(self) -> None:
        """Its columns are named by position, so none can be misspelt."""

    def read_totals(self, edges: Ints) -> pl.DataFrame:
        rows = self._between(int(edges[0]), int(edges[-1]))
        step = edges.searchsorted(rows["time"].to_numpy(), "right") - 1
        return rows.select(pl.col("^tag_.*$"), step=step, total="value")

    def read_events(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        return self._between(start, end).iter_slices(self._chunk_rows)

    def _between(self, start: int, end: int) -> pl.DataFrame:
        return self._records.filter(pl.col("time").is_between(start, end, closed="left"))
