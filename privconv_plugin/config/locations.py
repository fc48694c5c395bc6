"""The `source` and `sink` blocks."""

import math
import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field

from privconv_plugin.config.block import Block, Problems
from privconv_plugin.config.file_format import FileFormat
from privconv_plugin.config.limits import CLIP_SIZES, MAX_TAGS
from privconv_plugin.config.paths import would_read
from privconv_plugin.config.readiness import Ready, Signal
from privconv_plugin.config.text import PROVISIONAL_SUFFIX, RELEASES_SUFFIX, RESERVED_NAMES, quoted
from privconv_plugin.config.values import DISCOVER as DISCOVER
from privconv_plugin.config.values import (
    ConnectionId,
    File,
    GroupValues,
    Names,
    Other,
    PositiveDuration,
    ServerUrl,
    TagValues,
    Text,
    Variable,
)

FIELD_TAG = "field"
"""The tag under which a list of fields is published."""

_KINDS = ("url", "connection", "path")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Location(Block):
    """An InfluxDB measurement or a file. Exactly one of `url`, `connection` and `path` is set."""

    url: ServerUrl | None = None
    """The InfluxDB server, with any path prefix."""
    connection: ConnectionId | None = None
    """The id of an Airflow connection that holds the URL and the credentials."""
    path: File | None = None
    """A file, relative to the YAML file. A source may also be a folder or a glob."""
    bucket: Text | None = None
    """The bucket; on 1.x `database` or `database/retention-policy`; on 3 the database."""
    measurement: Text | None = None
    """The measurement (on InfluxDB 3, the table)."""
    org: Text | None = None
    """The InfluxDB 2 organisation. Default: the one that owns the bucket."""
    token_env: Variable | None = None
    """The environment variable that holds the token."""
    username: Text | None = None
    """The InfluxDB 1.x user."""
    password_env: Variable | None = None
    """The environment variable that holds that user's password."""
    ca_file: File | None = None
    """A PEM file with the private certificate authority that signed the server's certificate."""
    timeout: PositiveDuration = timedelta(minutes=2)
    """How long to wait for the server to answer."""
    version: int | None = Field(default=None, ge=1, le=3)
    """The server's major version (1, 2 or 3), where a proxy hides it. Default: detected."""

    def rules(self) -> Sequence[Callable[[], Problems]]:
        return self._check_kind, self._check_credentials

    def _check_kind(self) -> Problems:
        kinds = [kind for kind in _KINDS if self.given(kind)]
        if len(kinds) != 1:
            yield tuple(kinds[1:2]), "Give exactly one of `url`, `connection` and `path`."
        elif self.path:
            for key in Location.model_fields:
                if key not in _KINDS and self.given(key):
                    yield (key,), "This key is for a server, and `path` names a file. Remove it."
        else:
            for key in ("bucket", "measurement"):
                if not self.given(key):
                    yield (key,), f"This key is missing, and `{kinds[0]}` needs it. Add it."

    def _check_credentials(self) -> Problems:
        if self.token_env and (self.username or self.password_env):
            yield ("token_env",), "Give either a token or a user and password. Remove one."
        elif self.url and bool(self.username) != bool(self.password_env):
            absent = "password_env" if self.username else "username"
            yield (absent,), "This key is missing: `username` and `password_env` go together."
        if self.url and self.ca_file and urlsplit(self.url).scheme != "https":
            yield ("ca_file",), "The URL has no TLS to verify. Use https:// or remove this key."

    def overlaps(self, other: "Location") -> bool:
        """Whether the two name the same data, or one names the other's record of releases.

        It compares what was typed. Links, and two names for one server, are not followed.
        """
        if self.path and other.path:
            mine, theirs = (Path(os.path.normpath(p.absolute())) for p in (self.path, other.path))
            related = mine.name == theirs.name or _one_records_the_other(mine.stem, theirs.stem)
            return mine.parent == theirs.parent and related
        if self.path or other.path or self._server() != other._server():
            return False
        names = self.measurement or "", other.measurement or ""
        (database, _, policy), (other_database, _, other_policy) = (
            (side.bucket or "").partition("/") for side in (self, other)
        )
        # With no retention policy named, the default one could be any.
        same_policy = policy == other_policy or not policy or not other_policy
        related = names[0] == names[1] or _one_records_the_other(*names)
        return database == other_database and same_policy and related

    def _server(self) -> object:
        if self.url is None:
            return self.connection
        parts = urlsplit(self.url)
        host = _LOOPBACK[0] if parts.hostname in _LOOPBACK else parts.hostname
        return host, parts.port or (443 if parts.scheme == "https" else 80), parts.path.rstrip("/")


def _one_records_the_other(first: str, second: str) -> bool:
    suffixes = RELEASES_SUFFIX, PROVISIONAL_SUFFIX
    return any(first == second + suffix or second == first + suffix for suffix in suffixes)


class SinkConfig(Location):
    """Where the private series are written."""

    overwrite: bool | None = None
    """Whether a stored point may be revised. Default: false on InfluxDB 3, and true elsewhere."""

    def rules(self) -> Sequence[Callable[[], Problems]]:
        return *super().rules(), self._check_measurement, self._check_overwrite

    def _check_overwrite(self) -> Problems:
        if self.path and self.overwrite is False:
            yield ("overwrite",), "This is for a server: a file is revised safely. Remove it."

    def _check_measurement(self) -> Problems:
        if self.measurement and self.measurement.lstrip().startswith("#"):
            yield ("measurement",), "InfluxDB skips a line that begins with `#`. Rename it."
        elif self.measurement and "\\" in self.measurement:
            yield ("measurement",), "InfluxDB may read a backslash here as an escape. Rename it."


class SourceConfig(FileFormat, Location):
    """Where the events are read, and which of them count."""

    dataset: Text | None = None
    """A name that says "these are the same events", for copies that privconv cannot recognise."""
    field: Names | None = None
    """The field or column to read, or a list of them. A file with `aggregate: count` needs none."""
    aggregate: Literal["sum", "count", "value", "counter"] = "sum"
    """The field holds event counts (`sum`), an amount (`value`) or a running total (`counter`).

    `count`: each point is one event.
    """
    series: tuple[Text, ...] | None = None
    """The columns of a file that tell its counters apart. Default: all other columns."""
    mixed_types: bool = False
    """Read an InfluxDB field that holds numbers in some shards, and text or booleans in others."""
    ready: Ready | None = None
    """What shows that a window's data has arrived: a public signal, or a later event."""
    clip: tuple[float, float] | None = None
    """With `aggregate: value`, the public range that each amount is clipped to."""
    where: dict[Text, TagValues] = {}  # noqa: RUF012
    """For each tag or field, the value or values that an event must have."""
    group_by: dict[Text, GroupValues] = {}  # noqa: RUF012
    """For each tag, its public values, or `discover` to find them privately."""
    other: Other = None
    """The tag value of one more group that collects undeclared values. `true` means `other`."""

    _listed_fields: tuple[str, ...] = ()

    def narrowed_to(self, field: str) -> "SourceConfig":
        """For reading one of the fields that it lists."""
        narrowed = self.model_copy(update={"field": field, "group_by": self._own_groups})
        narrowed._listed_fields = self.fields
        return narrowed

    @property
    def readings(self) -> tuple[str, ...]:
        """Its fields, or those of the list that it was narrowed from."""
        return self._listed_fields or self.fields

    @property
    def fields(self) -> tuple[str, ...]:
        return (self.field,) if isinstance(self.field, str) else self.field or ()

    @property
    def lists_fields(self) -> bool:
        """If so, `group_by` has them too, as the values of `FIELD_TAG`."""
        return isinstance(self.field, tuple)

    @property
    def _own_groups(self) -> dict[str, tuple[str, ...] | str]:
        added = FIELD_TAG if self.lists_fields else None
        return {tag: values for tag, values in self.group_by.items() if tag != added}

    @property
    def discovers(self) -> bool:
        return DISCOVER in self.group_by.values()

    @property
    def scope(self) -> dict[str, tuple[str, ...]]:
        """The values to which each restricted tag is held. Events outside it are never used."""
        scope = dict(self.where)
        for tag, values in self._own_groups.items():
            if not isinstance(values, str) and self.other is None:
                allowed = set(scope.get(tag, values))
                scope[tag] = tuple(value for value in values if value in allowed)
        return scope

    @property
    def group_count(self) -> int:
        """How many groups are declared, without listing them. Zero where tags are discovered."""
        if self.discovers:
            return 0
        each = math.prod(map(len, self._own_groups.values())) + (self.other is not None)
        return each * max(len(self.fields), 1)

    def role_of(self, name: str) -> str | None:
        """The key that already uses this tag, field or column for something other than a tag."""
        for key, names in (("field", self.fields), ("time", self.time_columns)):
            if name.casefold() in map(str.casefold, names):
                return f"source.{key}"
        return None

    def would_read(self, sink: Location) -> bool:
        """Whether the sink, or its record of releases, would be among this source's files."""
        if self.path is None or sink.path is None:
            return False
        records = sink.path.with_name(f"{sink.path.stem}{RELEASES_SUFFIX}.csv")
        return would_read(self.path, sink.path) or would_read(self.path, records)

    def rules(self) -> Sequence[Callable[[], Problems]]:
        own = self._check_field, self._check_clip, self._check_tags, self._check_other
        more = self._check_where, self._check_series, self._check_ready
        return *super().rules(), self._check_file_keys, self._tag_the_fields, *own, *more

    def _tag_the_fields(self) -> Problems:
        if not self.lists_fields:
            return
        for key, tags in (("where", self.where), ("group_by", self.group_by)):
            if FIELD_TAG in tags and (key == "where" or tags[FIELD_TAG] != self.fields):
                yield (key, FIELD_TAG), "A list of fields is published under this tag. Remove it."
        vars(self)["group_by"] = self.group_by | {FIELD_TAG: self.fields}

    def _check_series(self) -> Problems:
        if self.series is not None and not (self.path and self.aggregate == "counter"):
            yield ("series",), "This key is for a file with `aggregate: counter`. Remove it."
        for position, name in enumerate(self.series or ()):
            if role := self.role_of(name):
                yield ("series", position), f"This is also `{role}`. Remove it."

    def _check_ready(self) -> Problems:
        if self.path and self.mixed_types:
            yield ("mixed_types",), "This key is for a server, and `path` names a file. Remove it."
        if not isinstance(self.ready, Signal):
            return
        if self.path:
            yield ("ready",), "A file has no bucket to hold a signal. Use `ready: events`."
        elif self.ready.measurement == self.measurement and self.aggregate != "counter":
            yield (
                ("ready", "measurement"),
                "The events are no public signal. Name another measurement, or `ready: events`.",
            )

    def _check_file_keys(self) -> Problems:
        if self.path is None and (self.url or self.connection):
            for key in FileFormat.model_fields:
                if self.given(key):
                    yield (key,), "This key is for a file, and the source is a server. Remove it."

    def _check_field(self) -> Problems:
        if self.field is not None:
            times = set(map(str.casefold, self.time_columns or ["time"]))
            if not times.isdisjoint(map(str.casefold, self.fields)):
                yield ("field",), "This is the time of an event. Name the field or column to read."
        elif self.url or self.connection:
            yield ("field",), "This key is missing. Name a field that every event has."
        elif self.path and self.aggregate != "count":
            yield ("field",), "This key is missing. Name a column, or use `aggregate: count`."

    def _check_clip(self) -> Problems:
        if self.aggregate != "value":
            if self.clip:
                yield ("clip",), "Only amounts are clipped. Add `aggregate: value` or remove it."
        elif not self.clip:
            yield ("clip",), "`aggregate: value` needs public bounds. Add `clip: [low, high]`."
        elif self.clip[0] >= self.clip[1]:
            yield ("clip",), "The low bound must be below the high one. Write [low, high]."
        elif not CLIP_SIZES[0] <= max(map(abs, self.clip)) <= CLIP_SIZES[1]:
            sizes = "from {:g} to {:g}".format(*CLIP_SIZES)
            yield ("clip",), f"The larger bound must be {sizes} in size. Use another unit."

    def _check_tags(self) -> Problems:
        for key, tags in (("group_by", self.group_by), ("where", self.where)):
            if len(tags) > MAX_TAGS:
                yield (
                    (key,),
                    f"There are {len(tags):,} tags and the limit is {MAX_TAGS}. Use fewer.",
                )
                continue
            for tag in tags:
                # InfluxDB's CSV export has such columns, and `where` picks its rows by them.
                picks_rows = key == "where" and self.path and tag in ("_field", "_measurement")
                if tag.casefold() in RESERVED_NAMES and not picks_rows:
                    yield (key, tag), "This name is reserved, so no tag can have it. Use another."
                elif key == "where" and self.aggregate == "count" and tag in self.fields:
                    continue
                elif role := self.role_of(tag):
                    yield (key, tag), f"This is also `{role}`, so it cannot be a tag. Use another."

    def _check_other(self) -> Problems:
        if self.other is None:
            return
        if not self._own_groups:
            yield ("other",), "With no `group_by`, every event is in the one group. Remove it."
        elif self.discovers:
            yield ("other",), "This cannot be combined with `discover`. Remove one of the two."
        elif any(self.other in values for values in self._own_groups.values()):
            yield (
                ("other",),
                f"{quoted(self.other)} is a declared value. Write `other: <new name>`.",
            )

    def _check_where(self) -> Problems:
        for tag, allowed in self.where.items():
            declared = self.group_by.get(tag, DISCOVER)
            if declared != DISCOVER and set(allowed).isdisjoint(declared):
                yield ("where", tag), "This leaves out every value in `group_by`. Make them agree."
