"""The dashboard's queries in Flux, for InfluxDB 2."""

import re
from datetime import timedelta

from privconv_plugin.dashboards.grafana.queries import (
    HIGH,
    LOW,
    PROVISIONAL,
    VALUE,
    Queries,
    milliseconds,
)
from privconv_plugin.dashboards.trust import BAND_WIDTH

# Grafana rewrites `$x`, `[[x]]` and `x.bucket` even inside a string, unless spelt in hexadecimal.
_REWRITTEN = re.compile(r"[$\[]|\.(?=bucket|defaultBucket|organization|timeRange|windowPeriod)")
_IN_RANGE = "range(start: v.timeRangeStart, stop: v.timeRangeStop)"
_EVER = "range(start: 0)"


def _string(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + _REWRITTEN.sub(lambda found: f"\\x{ord(found[0]):02x}", escaped) + '"'


def _pipe(*stages: str) -> str:
    return "\n  |> ".join(stages)


class Flux(Queries):
    def _read(self, times: str, measurement: str, *conditions: str) -> str:
        wanted = " and ".join([f"r._measurement == {_string(measurement)}", *conditions])
        return _pipe(f"from(bucket: {_string(self.bucket)})", times, f"filter(fn: (r) => {wanted})")

    def _conditions(self, before: str | None = None) -> list[str]:
        return [f"r[{_string(tag)}] =~ {pattern}" for tag, pattern in self.chosen(before).items()]

    def _fields(self, *fields: str) -> str:
        wanted = " or ".join(f"r._field == {_string(field)}" for field in fields)
        return self._read(_IN_RANGE, self.measurement, *self._conditions(), f"({wanted})")

    def _of_releases(self, times: str, field: str) -> str:
        stream = f"r.stream == {_string(self.stream)}"
        return self._read(times, self.releases, stream, f"r._field == {_string(field)}")

    def _per_interval(self, function: str) -> str:
        intervals = f"every: v.windowPeriod, offset: {self.offset_ms}ms"
        return f'aggregateWindow({intervals}, fn: {function}, timeSrc: "_start")'

    def _number(self, field: str, expression: str) -> str:
        latest = self._of_releases(_EVER, field)
        return _pipe(latest, "last()", f"map(fn: (r) => ({{_value: {expression}}}))")

    def tag_values(self, tag: str) -> str:
        return _pipe(
            self._read(_EVER, self.measurement, *self._conditions(tag)),
            "last()",
            f"filter(fn: (r) => exists r[{_string(tag)}])",
            f"map(fn: (r) => ({{_value: r[{_string(tag)}]}}))",
            "unique()",
        )

    def band(self, field: str) -> str:
        stderr = field + "_stderr"
        value, margin = f"r[{_string(field)}]", f"{BAND_WIDTH} * r[{_string(stderr)}]"
        columns = f'"{VALUE}": {value}, "{LOW}": {value} - {margin}, "{HIGH}": {value} + {margin}'
        return _pipe(
            self._fields(field, stderr),
            self._per_interval("mean"),
            'pivot(rowKey: ["_time"], columnKey: ["_field"], valueColumn: "_value")',
            f"map(fn: (r) => ({{_time: r._time, {columns}}}))",
        )

    def provisional(self, field: str, tail: timedelta) -> str:
        first = f'(int(v: "{self.end_ms}") - {milliseconds(tail)}) * 1000000'
        return _pipe(
            self._fields(field),
            f"filter(fn: (r) => int(v: r._time) >= {first})",
            self._per_interval("mean"),
            "filter(fn: (r) => exists r._value)",
            f'map(fn: (r) => ({{_time: r._time, "{PROVISIONAL}": 1.0}}))',
        )

    def latest(self, field: str) -> str:
        return self._number(field, "r._value")

    def released_until(self) -> str:
        return self._number("end", "r._value / 1000000")

    def seconds_behind(self) -> str:
        return self._number("end", "(${__to} - r._value / 1000000) / 1000")

    def releases_per_interval(self) -> str:
        return _pipe(
            self._of_releases(_IN_RANGE, "end"),
            self._per_interval("count"),
            "map(fn: (r) => ({_time: r._time, windows: r._value}))",
        )
