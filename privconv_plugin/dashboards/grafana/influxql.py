"""The dashboard's queries in InfluxQL, for InfluxDB 1, 2 and 3."""

import re
from datetime import timedelta

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.dashboards.grafana.queries import (
    HIGH,
    LOW,
    PROVISIONAL,
    VALUE,
    Queries,
    milliseconds,
)
from privconv_plugin.dashboards.trust import BAND_WIDTH
from privconv_plugin.errors import InputError

_MACRO = re.compile(r"(?:\$\{?|\[\[)__|\$interval|\$timeFilter")


def _quote(text: str, mark: str = '"') -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


class InfluxQL(Queries):
    def __init__(self, config: StreamConfig) -> None:
        super().__init__(config)
        for name in self.names:
            if macro := _MACRO.search(name):
                raise InputError(
                    f"Grafana would read {macro[0]!r} in the name {name!r} as a macro, and "
                    "InfluxQL has no way to escape it.",
                    "Rename it, or use --language flux.",
                )

    def _from(self, measurement: str) -> str:
        # The data source names the database.
        policy = self.bucket.partition("/")[2]
        return "FROM " + ".".join(_quote(name) for name in (policy, measurement) if name)

    def _conditions(self, before: str | None = None) -> list[str]:
        return [f"{_quote(tag)} =~ {pattern}" for tag, pattern in self.chosen(before).items()]

    def _per_interval(self, columns: str, *conditions: str) -> str:
        where = " AND ".join([*self._conditions(), "$timeFilter", *conditions])
        return f"SELECT {columns} {self._from(self.measurement)} WHERE {where} {self._intervals}"

    @property
    def _intervals(self) -> str:
        # $__interval would round a step of 90s down to 1m.
        return f"GROUP BY time(${{__interval_ms}}ms, {self.offset_ms}ms)"

    def _of_releases(self, column: str) -> str:
        stream = _quote(self.stream, "'")
        return f'SELECT {column} {self._from(self.releases)} WHERE "stream" = {stream}'

    def tag_values(self, tag: str) -> str:
        query = f"SHOW TAG VALUES {self._from(self.measurement)} WITH KEY = {_quote(tag)}"
        conditions = " AND ".join(self._conditions(tag))
        return f"{query} WHERE {conditions}" if conditions else query

    def band(self, field: str) -> str:
        value = f"mean({_quote(field)})"
        margin = f"{BAND_WIDTH} * mean({_quote(field + '_stderr')})"
        return self._per_interval(
            f'{value} AS "{VALUE}", {value} - {margin} AS "{LOW}", {value} + {margin} AS "{HIGH}"'
        )

    def provisional(self, field: str, tail: timedelta) -> str:
        return self._per_interval(
            f'mean({_quote(field)}) * 0 + 1 AS "{PROVISIONAL}"',
            f"time >= {self.end_ms}ms - {milliseconds(tail)}ms",
        )

    def latest(self, field: str) -> str:
        return self._of_releases(f"last({_quote(field)})")

    def released_until(self) -> str:
        return self._of_releases('round(last("end") / 1000000)')

    def seconds_behind(self) -> str:
        return self._of_releases('(${__to} - last("end") / 1000000) / 1000')

    def releases_per_interval(self) -> str:
        counts = self._of_releases('count("end") AS "windows"')
        return f"{counts} AND $timeFilter {self._intervals}"
