from pathlib import Path
from typing import Annotated, Literal

import typer

from privconv_plugin.cli.options import ConfigPath


def command(
    config: ConfigPath,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The JSON file to write.")],
    language: Annotated[
        Literal["influxql", "flux"],
        typer.Option(help="The query language that Grafana's InfluxDB data source is set to."),
    ] = "influxql",
) -> None:
    """Write a stream's Grafana dashboard: each filter with its 95% band, and the releases.

    It reaches no server. The dashboard reads only the sink.
    """
    from privconv_plugin.config.loader import load_config
    from privconv_plugin.dashboards.grafana.dashboard import dashboard_json
    from privconv_plugin.dashboards.saving import save

    save(dashboard_json(load_config(config), language), output, ".json")
    typer.echo(output)
