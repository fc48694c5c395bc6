"""The `source` and `sink` blocks."""

from datetime import timedelta
from pathlib import Path
from typing import Literal

from privconv_plugin.config.file_format import FileFormat
from privconv_plugin.durations import Duration
from privconv_plugin.settings import Settings

DISCOVER = "discover"


class Location(Settings):
    """An InfluxDB measurement or a file. Exactly one of `url`, `connection` and `path` is set."""

    url: str | None = None
    """The InfluxDB server, with any path prefix."""
    connection: str | None = None
    """The id of an Airflow connection that holds the URL and the credentials."""
    path: Path | None = None
    """A CSV or Parquet file, relative to the YAML file."""
    bucket: str | None = None
    """The bucket; on 1.x `database` or `database/retention-policy`; on 3 the database."""
    measurement: str | None = None
    """The measurement (on InfluxDB 3, the table)."""
    org: str | None = None
    """The InfluxDB 2 organisation. Default: the one that owns the bucket."""
    token_env: str | None = None
    """The environment variable that holds the token."""
    username: str | None = None
    """The InfluxDB 1.x user."""
    password_env: str | None = None
    """The environment variable that holds that user's password."""
    ca_file: Path | None = None
    """A PEM file with the private certificate authority that signed the server's certificate."""
    timeout: Duration = timedelta(minutes=2)
    """How long to wait for the server to answer."""
    version: int | None = None
    """The server's major version (1, 2 or 3), where a proxy hides it. Default: detected."""


class SinkConfig(Location):
    """Where the private series are written."""


class SourceConfig(FileFormat, Location):
    """Where the events are read, and which of them count."""

    field: str | None = None
    """The field or column to read. A file with `aggregate: count` needs none."""
    aggregate: Literal["sum", "count", "value"] = "sum"
    """`sum`: the field holds event counts. `count`: one point per event. `value`: its amount."""
    clip: tuple[float, float] | None = None
    """With `aggregate: value`, the public range that each amount is clipped to."""
    where: dict[str, tuple[str, ...]] = {}  # noqa: RUF012
    """For each tag, the value or values that an event must have."""
    group_by: dict[str, tuple[str, ...] | Literal["discover"]] = {}  # noqa: RUF012
    """For each tag, its public values, or `discover` to find them privately."""
    other: str | None = None
    """The tag value of one more group that collects undeclared values. `true` means `other`."""

    @property
    def discovers(self) -> bool:
        return DISCOVER in self.group_by.values()

    @property
    def scope(self) -> dict[str, tuple[str, ...]]:
        """The values to which each restricted tag is held. Events outside it are never used."""
        scope = dict(self.where)
        for tag, values in self.group_by.items():
            if not isinstance(values, str) and self.other is None:
                allowed = set(scope.get(tag, values))
                scope[tag] = tuple(value for value in values if value in allowed)
        return scope
