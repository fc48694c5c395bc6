"""Events from a CSV or Parquet file."""

from collections.abc import Iterator

import polars as pl

from privconv_plugin.arrays import Ints
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import InputError
from privconv_plugin.stores.base import LARGEST_COUNT, Source, StoreFacts, tag_columns


class FileSource(Source):
    def __init__(self, config: StreamConfig) -> None:
        assert config.source.path is not None
        self._config = config
        self._path = config.source.path

    def connect(self) -> StoreFacts:
        if not self._path.is_file():
            raise InputError(f"There is no file {self._path}.", "Check source.path.")
        return StoreFacts(f"file {self._path}")

    def check_names(self) -> None:
        self._events()

    def _events(self) -> pl.DataFrame:
        config, source = self._config, self._config.source
        if self._path.suffix == ".parquet":
            rows = pl.read_parquet(self._path)
        else:
            rows = pl.read_csv(self._path, infer_schema=False)
        time = rows[source.time or "time"]
        if time.dtype == pl.String:
            time = time.str.to_datetime(time_zone="UTC")
        value = pl.lit(1.0) if source.aggregate == "count" else pl.col(source.field or "")
        columns = {
            name: pl.col(tag).cast(pl.String).fill_null("")
            for name, tag in zip(tag_columns(len(config.tags)), config.tags, strict=True)
        }
        if config.protect.person:
            columns["person"] = pl.col(config.protect.person).cast(pl.String)
        return (
            rows.with_columns(time.dt.epoch("ns"))
            .filter(
                True, *(pl.col(tag).cast(pl.String).is_in(ok) for tag, ok in source.scope.items())
            )
            .select(**columns, time=time.name, value=value.cast(pl.Float64))
        )

    def read_totals(self, edges: Ints) -> pl.DataFrame:
        rows = next(self.read_events(int(edges[0]), int(edges[-1])))
        return rows.select(
            *tag_columns(len(self._config.tags)),
            step=pl.Series(edges.searchsorted(rows["time"].to_numpy(), "right") - 1),
            total=pl.when(pl.col("value").abs() <= LARGEST_COUNT).then("value").otherwise(0.0),
        )

    def read_events(self, start: int, end: int) -> Iterator[pl.DataFrame]:
        yield self._events().filter(pl.col("time").is_between(start, end, closed="left"))
