"""Private series in a CSV or Parquet file."""

from collections.abc import Sequence
from dataclasses import asdict

import polars as pl

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import InputError
from privconv_plugin.stores.base import RELEASES_SUFFIX, ReleaseRecord, Sink, StoreFacts


class FileSink(Sink):
    def __init__(self, config: StreamConfig) -> None:
        assert config.sink.path is not None
        self._path = config.sink.path
        self._tags = list(config.tags)
        self._releases = self._path.with_name(f"{self._path.stem}{RELEASES_SUFFIX}.csv")
        self._pending: list[pl.DataFrame] = []

    def connect(self) -> StoreFacts:
        return StoreFacts(f"file {self._path}")

    def check_writable(self) -> None:
        if not self._path.parent.is_dir():
            raise InputError(f"There is no folder {self._path.parent}.", "Create it.")

    def write(self, points: pl.DataFrame) -> None:
        self._pending.append(points.with_columns(pl.col("time").cast(pl.Datetime("ns", "UTC"))))

    def flush(self) -> None:
        if not self._pending:
            return
        parquet = self._path.suffix == ".parquet"
        if self._path.exists():
            types = {"time": pl.Datetime("ns", "UTC"), **dict.fromkeys(self._tags, pl.String())}
            self._pending.insert(
                0,
                pl.read_parquet(self._path)
                if parquet
                else pl.read_csv(self._path, schema_overrides=types, infer_schema_length=None),
            )
        keys = ["time", *self._tags]
        rows = pl.concat(self._pending, how="diagonal_relaxed")
        rows = rows.group_by(keys).agg(pl.all().drop_nulls().last()).sort(keys)
        draft = self._path.with_name(f".{self._path.name}.draft")
        if parquet:
            rows.write_parquet(draft)
        else:
            rows.write_csv(draft, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ")
        draft.replace(self._path)
        self._pending = []

    def record_releases(self, records: Sequence[ReleaseRecord]) -> None:
        if not records:
            return
        rows = pl.DataFrame([asdict(record) for record in records])
        if self._releases.exists():
            rows = pl.concat([pl.read_csv(self._releases, schema=rows.schema), rows])
        rows.unique(["stream", "start"], keep="last").sort("start").write_csv(self._releases)

    def released_until(self) -> dict[str, int]:
        if not self._releases.exists():
            return {}
        rows = pl.read_csv(self._releases, schema_overrides={"stream": pl.String})
        return dict(rows.group_by("stream").agg(pl.col("end").max()).iter_rows())
