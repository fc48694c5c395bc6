"""The queries that a dashboard needs, whatever their language."""

import re
from abc import ABC, abstractmethod
from datetime import timedelta

import numpy as np

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.stores.base import RELEASES_SUFFIX

VALUE, LOW, HIGH, PROVISIONAL = "published", "95% low", "95% high", "provisional"
"""The names of the series in a filter's panel."""

# Grafana's InfluxDB data source gives these a meaning of its own.
_RESERVED = ("col", "interval", "timeFilter")


def milliseconds(duration: timedelta) -> int:
    return duration // timedelta(milliseconds=1)


class Queries(ABC):
    """Query text as it stands before Grafana fills in variables and macros.

    A chosen tag value enters a query only inside a regular expression, because `regex` is the one
    format of Grafana's that escapes both backslashes and the delimiter.
    """

    def __init__(self, config: StreamConfig) -> None:
        assert config.sink.bucket is not None
        assert config.sink.measurement is not None
        self.stream = config.name
        self.bucket = config.sink.bucket
        self.measurement = config.sink.measurement
        self.releases = self.measurement + RELEASES_SUFFIX
        self.offset_ms = _grid_offset_ms(config)
        self.names = [self.stream, self.bucket, self.measurement, *config.tags]
        self.names += [spec.name for spec in config.filters]

        # Grafana leaves `$word` as it is unless a variable has that name, so none is given one.
        values = [value for values in config.source.group_by.values() for value in values]
        self._taken = {
            *_RESERVED,
            *re.findall(r"(?:\$\{?|\[\[)(\w+)", " ".join(self.names + values), re.A),
        }
        self.datasource_variable = self._new_variable("datasource")
        self.end_variable = self._new_variable("released_until")
        self.tag_variables = {tag: self._new_variable(tag) for tag in config.tags}

    def _new_variable(self, wanted: str) -> str:
        name = re.sub(r"\W", "_", wanted, flags=re.A).lstrip("_") or "tag"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def chosen(self, before: str | None = None) -> dict[str, str]:
        """For each tag, or each that precedes `before`, the pattern of its chosen value."""
        tags = list(self.tag_variables)
        earlier = tags if before is None else tags[: tags.index(before)]
        return {tag: f"/^${{{self.tag_variables[tag]}:regex}}$/" for tag in earlier}

    @property
    def end_ms(self) -> str:
        """The end of the latest release. The zero keeps it a number until there is one."""
        return f"0${{{self.end_variable}}}"

    @abstractmethod
    def tag_values(self, tag: str) -> str:
        """The published values of `tag`, given the values chosen for the tags before it."""

    @abstractmethod
    def band(self, field: str) -> str:
        """VALUE, LOW and HIGH for the chosen group, averaged to the panel's interval."""

    @abstractmethod
    def provisional(self, field: str, tail: timedelta) -> str:
        """PROVISIONAL, which is 1 in each interval that has a point in the latest `tail`."""

    @abstractmethod
    def latest(self, field: str) -> str:
        """A field of the latest release."""

    @abstractmethod
    def released_until(self) -> str:
        """The end of the latest release, in milliseconds since 1970."""

    @abstractmethod
    def seconds_behind(self) -> str:
        """From the end of the latest release to the end of the time range; negative if past it."""

    @abstractmethod
    def releases_per_interval(self) -> str:
        """How many released windows start in each interval."""


def _grid_offset_ms(config: StreamConfig) -> int:
    """The shift from InfluxDB's intervals, which count from 1970, to the stream's steps.

    Where steps follow daylight saving it is the earlier of the two, so that each has an interval.
    """
    step = milliseconds(config.step)
    count = min(timedelta(days=366) // config.step, 5000)
    edges = config.timeline.step_edges(range(count)) // 1_000_000
    return int((edges - step * np.arange(len(edges))).min()) % step
