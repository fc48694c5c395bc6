"""The panels: one for each filter, and those of the row on releases."""

from datetime import timedelta

from grafana_foundation_sdk.builders import common, dashboard, stat, timeseries
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.runtime import UnknownDataquery
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.dashboards.grafana.queries import HIGH, LOW, PROVISIONAL, Queries
from privconv_plugin.dashboards.trust import BAND_WIDTH, caveat, unsettled_steps
from privconv_plugin.durations import format_duration
from privconv_plugin.filters.base import FilterSpec

_GRID_WIDTH = 24
_COLORS = ("blue", "green", "purple", "red")
# How long a due window may take to be scheduled and run before it counts as late.
_GRACE = timedelta(minutes=10)


def datasource(queries: Queries) -> styles.DataSourceRef:
    return styles.DataSourceRef(type_val="influxdb", uid=f"${{{queries.datasource_variable}}}")


def one_unit(duration: timedelta) -> str:
    """A duration as Grafana reads it: a number and one unit."""
    seconds = int(duration.total_seconds())
    units = (("d", 86_400), ("h", 3_600), ("m", 60), ("s", 1))
    return next(f"{seconds // size}{unit}" for unit, size in units if not seconds % size)


class _Target(Builder[Dataquery]):
    """A raw query. The SDK has no builder for InfluxDB's."""

    def __init__(self, query: str, name: str = "A") -> None:
        self._fields = {"refId": name, "query": query, "rawQuery": True}

    def build(self) -> Dataquery:
        return UnknownDataquery(self._fields | {"resultFormat": "time_series", "alias": "$col"})


def _custom(**settings: object) -> list[models.DynamicConfigValue]:
    return [models.DynamicConfigValue(f"custom.{key}", value) for key, value in settings.items()]


def _color(name: str) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(models.FieldColorModeId.FIXED).fixed_color(name)


def _chart(queries: Queries, title: str, description: str, color: str) -> timeseries.Panel:
    return (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(datasource(queries))
        .unit("short")
        .color_scheme(_color(color))
        .legend(common.VizLegendOptions().show_legend(False))
        .tooltip(common.VizTooltipOptions().mode(styles.TooltipDisplayMode.MULTI))
    )


def filter_panels(config: StreamConfig, queries: Queries) -> list[timeseries.Panel]:
    panels = [
        _filter_panel(config, queries, spec, _COLORS[position % len(_COLORS)])
        for position, spec in enumerate(config.filters)
    ]
    if len(panels) % 2:
        panels[-1].span(_GRID_WIDTH)
    return panels


def _filter_panel(
    config: StreamConfig, queries: Queries, spec: FilterSpec, color: str
) -> timeseries.Panel:
    description = (
        f"The band is ±{BAND_WIDTH} standard errors of the privacy noise: it holds the noiseless "
        "value about 95% of the time. Zoomed out, points are averaged and the band errs on the "
        f"wide side. {caveat(config, spec)}"
    )
    edge = _custom(lineWidth=0, showPoints="never")
    panel = (
        _chart(queries, f"{spec.name}: {spec.describe()}", description.strip(), color)
        .span(_GRID_WIDTH // 2)
        .height(9)
        .interval(one_unit(config.step))
        .line_width(2)
        .fill_opacity(0)
        .with_target(_Target(queries.band(spec.name)))
        .override_by_name(LOW, edge)
        .override_by_name(HIGH, edge + _custom(fillBelowTo=LOW, fillOpacity=25))
    )
    if steps := unsettled_steps(config, spec):
        # Bars of full height, on an axis of their own, shade the tail.
        shading = [
            *edge,
            *_custom(drawStyle="bars", barAlignment=1, barWidthFactor=1, fillOpacity=15),
            *_custom(axisPlacement="hidden"),
            *_custom(hideFrom={"legend": False, "tooltip": True, "viz": False}),
            models.DynamicConfigValue("unit", "bool"),
            models.DynamicConfigValue("min", 0),
            models.DynamicConfigValue("max", 1),
            models.DynamicConfigValue("color", _color("orange").build()),
        ]
        panel.with_target(_Target(queries.provisional(spec.name, steps * config.step), "B"))
        panel.override_by_name(PROVISIONAL, shading)
        panel.legend(common.VizLegendOptions().show_legend(True))
    return panel


def _figure(queries: Queries, title: str, description: str, query: str, unit: str) -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(datasource(queries))
        .span(4)
        .height(5)
        .unit(unit)
        .no_value("no release")
        .graph_mode(styles.BigValueGraphMode.NONE)
        .color_mode(styles.BigValueColorMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .with_target(_Target(query))
    )


def release_panels(config: StreamConfig, queries: Queries) -> list[stat.Panel | timeseries.Panel]:
    window = format_duration(config.window)
    budget = f"The budget of the latest {window} window, as it was recorded with the release."
    on_time = config.window + config.lateness + _GRACE
    limits = [
        models.Threshold(None, "green"),
        models.Threshold(on_time.total_seconds(), "orange"),
        models.Threshold((on_time + config.window).total_seconds(), "red"),
    ]
    caught_up = models.DashboardRangeMapOptions(None, 0, models.ValueMappingResult("complete"))
    return [
        _figure(queries, "ε per window", budget, queries.latest("epsilon"), "none"),
        _figure(queries, "δ per window", budget, queries.latest("delta"), "sci"),
        _figure(
            queries,
            "Released until",
            "The end of the latest released window.",
            queries.released_until(),
            "dateTimeAsIso",
        ),
        _figure(
            queries,
            "Behind by",
            "From the end of the latest released window to the end of the time range. Up to "
            f"{format_duration(on_time)} is on time.",
            queries.seconds_behind(),
            "s",
        )
        .color_mode(styles.BigValueColorMode.VALUE)
        .thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(limits))
        .mappings([models.RangeMap(caught_up)]),
        _chart(queries, "Windows released", "A gap is a window that has no release.", "text")
        .span(8)
        .height(5)
        .interval(one_unit(config.window))
        .draw_style(styles.GraphDrawStyle.BARS)
        .fill_opacity(40)
        .min(0)
        .decimals(0)
        .with_target(_Target(queries.releases_per_interval())),
    ]
