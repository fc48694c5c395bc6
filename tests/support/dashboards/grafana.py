"""What Grafana does between a dashboard's JSON and InfluxDB, so that its queries can be run.

The rules are those of the InfluxDB data source and of Grafana's variable interpolation: variables
are filled in by the browser, then macros by the server, both without regard to quotes.
"""

import re

from privconv_plugin.timeline import format_time, to_nanoseconds

_REFERENCE = re.compile(
    r"\$(?P<bare>\w+)|\[\[(?P<old>\w+)(?::\w+)?\]\]|\$\{(?P<braced>\w+)(?::(?P<format>[^}]+))?\}",
    re.ASCII,
)
_FLUX_MACRO = re.compile(r"[A-Za-z]+\.([A-Za-z]+)")


def milliseconds(moment):
    return to_nanoseconds(moment) // 1_000_000


class Viewer:
    """A dashboard, open on a time range. `run` takes a query and returns its rows as dicts."""

    def __init__(self, board, language, run, start, end, interval, **choices):
        self.board, self._language, self._run = board, language, run
        self._start, self._end = start, end
        self._interval_ms = int(interval.total_seconds() * 1000)
        self._values = {
            "__from": str(milliseconds(start)),
            "__to": str(milliseconds(end)),
            "__interval": "$__interval",
            "__interval_ms": "$__interval_ms",
        }
        self.options = {}
        for variable in board["templating"]["list"]:
            if variable["type"] == "datasource":
                self._values[variable["name"]] = "some-uid"
                continue
            # A variable's query is interpolated twice.
            rows = self._rows(self.interpolate(variable["query"]))
            label = variable.get("label", variable["name"])
            self.options[label] = sorted({_option(row) for row in rows})
            first = next(iter(self.options[label]), "")
            self._values[variable["name"]] = choices.get(label, first)

    def interpolate(self, text):
        def fill(found):
            value = self._values.get(found["bare"] or found["old"] or found["braced"])
            if value is None:
                return found[0]
            if found["format"] is None:
                return value
            assert found["format"] == "regex"
            return "".join("\\" + char if char in r"\^$*+?.()|[]{}/" else char for char in value)

        return _REFERENCE.sub(fill, text)

    def _expand_macros(self, query):
        interval = f"{self._interval_ms}ms"
        if self._language == "flux":
            macros = {
                "timeRangeStart": format_time(self._start),
                "timeRangeStop": format_time(self._end),
                "windowPeriod": interval,
            } | dict.fromkeys(["bucket", "defaultBucket", "organization"], '"other"')
            query = _FLUX_MACRO.sub(lambda found: macros.get(found[1], found[0]), query)
        else:
            times = "time >= {__from}ms and time <= {__to}ms".format_map(self._values)
            query = query.replace("$timeFilter", times).replace("$interval", interval)
        query = query.replace("$__interval_ms", str(self._interval_ms))
        return query.replace("$__interval", interval)

    def _rows(self, query):
        return self._run(self._expand_macros(self.interpolate(query)))

    def panel(self, title):
        """The rows of each query of the panel whose title, as shown, starts with `title`."""
        panels = self.board["panels"]
        (panel,) = (each for each in panels if self.interpolate(each["title"]).startswith(title))
        return [self._rows(target["query"]) for target in panel["targets"]]

    def figure(self, title):
        """The number that a stat panel shows, or None."""
        (rows,) = self.panel(title)
        (number,) = [value for row in rows for key, value in row.items() if key != "time"] or [None]
        return number


def _option(row):
    (value,) = (value for key, value in row.items() if key not in ("time", "key"))
    return value if isinstance(value, str) else f"{value:.0f}"
