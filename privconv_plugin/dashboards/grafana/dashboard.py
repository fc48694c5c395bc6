"""From a stream's config to its dashboard's JSON."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Literal

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.dashboards.grafana import figures, releases, spans
from privconv_plugin.dashboards.grafana.charts import charts
from privconv_plugin.dashboards.grafana.curves import Curve
from privconv_plugin.dashboards.grafana.flux import Flux
from privconv_plugin.dashboards.grafana.influxql import InfluxQL
from privconv_plugin.dashboards.grafana.panels import GRID_WIDTH, Source
from privconv_plugin.dashboards.grafana.queries import Queries
from privconv_plugin.dashboards.grafana.sql import Sql
from privconv_plugin.dashboards.grafana.variables import query_variables
from privconv_plugin.errors import InputError

Language = Literal["influxql", "flux", "sql"]

DEFAULT_DATASOURCE = "privconv-influxdb"
"""The uid for what cannot have a picker, unless one is given. The Docker stack's has it."""

_LANGUAGES: dict[Language, type[Queries]] = {"influxql": InfluxQL, "flux": Flux, "sql": Sql}
_LONGEST_UID = 40
_WORDS_WIDTH = 9


def queries_for(config: StreamConfig, language: Language, variables: bool) -> Queries:
    if config.sink.path is not None:
        raise InputError(
            f"The sink of {config.name} is a file, and the dashboard reads InfluxDB.",
            "Give the sink a url or a connection, or use `privconv report`.",
        )
    return _LANGUAGES[language](config, variables)


def dashboard_json(
    config: StreamConfig,
    language: Language = "influxql",
    datasource: str | None = None,
    variables: bool = True,
) -> str:
    queries = queries_for(config, language, variables)
    shown = [Curve.of(config, spec) for spec in config.filters]
    most_windows = None
    if queries.has_file_limit and config.sink.version not in (1, 2):
        most_windows = spans.windows_within_file_limit(config, (curve.lag for curve in shown))
    board = (
        dashboard.Dashboard(f"{config.name} (privconv)")
        .uid(uid_of(config.name))
        .description("Differentially private series, each with its 95% band.")
        .tags(["privconv"])
        .timezone("utc" if config.timezone == "UTC" else config.timezone)
        .time(*spans.default_range(config, most_windows))
        .refresh("1m" if config.window < timedelta(hours=1) else "5m")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
    )
    if variables and datasource is None:
        picker = dashboard.DatasourceVariable(queries.datasource_variable)
        board.with_variable(picker.label("Data source").type("influxdb"))
        datasource = f"${{{queries.datasource_variable}}}"
    source = Source(datasource or DEFAULT_DATASOURCE, queries)
    for variable in query_variables(source):
        board.with_variable(variable)
    board.annotation(releases.marks(source))
    for panel in (*_overview(source, shown), *charts(source, shown)):
        board.with_panel(panel)
    board.with_row(dashboard.Row("Budget and releases"))
    for panel in releases.release_panels(source):
        board.with_panel(panel)
    built = board.build()
    for number, placed in enumerate(built.panels or [], start=1):
        placed.id_val = number
    return JSONEncoder(indent=2, sort_keys=True, ensure_ascii=False).encode(built) + "\n"


def _overview(source: Source, shown: Sequence[Curve]) -> Iterator[Builder[models.Panel]]:
    config = source.queries.config
    *first, last = [*figures.headlines(source, shown), *releases.progress(source)]
    width = round(GRID_WIDTH / (len(first) + 1))
    yield from (panel.span(width) for panel in first)
    yield last.span(GRID_WIDTH - width * len(first))
    if not config.tags:
        yield releases.guarantee(config, GRID_WIDTH)
        return
    words = releases.guarantee(config, _WORDS_WIDTH)
    place = words.build().grid_pos
    assert place is not None
    yield figures.largest_groups(source, shown).span(GRID_WIDTH - place.w).height(place.h)
    yield words


def uid_of(name: str) -> str:
    """It depends on the name alone, so links survive every other change."""
    uid = f"privconv-{name}"
    plain = re.sub(r"[^A-Za-z0-9_-]", "-", uid)
    if plain == uid and len(uid) <= _LONGEST_UID:
        return uid
    return f"{plain[: _LONGEST_UID - 9]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
