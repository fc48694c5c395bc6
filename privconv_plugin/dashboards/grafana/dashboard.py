"""From a stream's config to its dashboard's JSON."""

import hashlib
import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Literal

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.dashboards.grafana import panels
from privconv_plugin.dashboards.grafana.flux import Flux
from privconv_plugin.dashboards.grafana.influxql import InfluxQL
from privconv_plugin.dashboards.grafana.queries import Queries
from privconv_plugin.errors import InputError
from privconv_plugin.timeline import format_time

Language = Literal["influxql", "flux"]

_LONGEST_UID = 40
_WINDOWS_SHOWN = 24


def dashboard_json(config: StreamConfig, language: Language = "influxql") -> str:
    if config.sink.path is not None:
        raise InputError(
            f"The sink of {config.name} is a file, and the dashboard reads InfluxDB.",
            "Give the sink a url or a connection, or use `privconv report`.",
        )
    queries = Flux(config) if language == "flux" else InfluxQL(config)
    board = (
        dashboard.Dashboard(f"{config.name} (privconv)")
        .uid(_uid(config.name))
        .description("Differentially private series, each with its 95% band.")
        .tags(["privconv"])
        .timezone("utc" if config.timezone == "UTC" else config.timezone)
        .time(*_time_range(config))
        .refresh("1m" if config.window < timedelta(hours=1) else "5m")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
    )
    _add_variables(board, queries)
    rows: dict[str, Sequence[Builder[models.Panel]]] = {
        "Private series": panels.filter_panels(config, queries),
        "Budget and releases": panels.release_panels(config, queries),
    }
    for title, members in rows.items():
        board.with_row(dashboard.Row(title))
        for panel in members:
            board.with_panel(panel)
    built = board.build()
    for number, placed in enumerate(built.panels or [], start=1):
        placed.id_val = number
    return JSONEncoder(indent=2, sort_keys=True, ensure_ascii=False).encode(built) + "\n"


def _uid(name: str) -> str:
    """It depends on the name alone, so links survive every other change."""
    uid = f"privconv-{name}"
    plain = re.sub(r"[^A-Za-z0-9_-]", "-", uid)
    if plain == uid and len(uid) <= _LONGEST_UID:
        return uid
    return f"{plain[: _LONGEST_UID - 9]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _time_range(config: StreamConfig) -> tuple[str, str]:
    if config.end is not None:
        return format_time(config.start), format_time(config.end)
    return f"now-{panels.one_unit(_WINDOWS_SHOWN * config.window)}", "now"


def _add_variables(board: dashboard.Dashboard, queries: Queries) -> None:
    def from_query(name: str, query: str) -> dashboard.QueryVariable:
        return (
            dashboard.QueryVariable(name)
            .datasource(panels.datasource(queries))
            .query(query)
            .allow_custom_value(False)
            # Each refresh of the dashboard counts as a change of its time range.
            .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        )

    board.with_variable(
        dashboard.DatasourceVariable(queries.datasource_variable)
        .label("Data source")
        .type("influxdb")
    )
    # One value each: a mean over several groups would be no published series.
    for tag, name in queries.tag_variables.items():
        board.with_variable(
            from_query(name, queries.tag_values(tag))
            .label(tag)
            .sort(models.VariableSort.ALPHABETICAL_ASC)
        )
    board.with_variable(
        from_query(queries.end_variable, queries.released_until()).hide(
            models.VariableHide.HIDE_VARIABLE
        )
    )
