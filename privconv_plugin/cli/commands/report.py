from pathlib import Path
from typing import Annotated

import typer

from privconv_plugin.cli.options import ConfigPath, LedgerUrl
from privconv_plugin.errors import InputError


def command(
    config: ConfigPath,
    output: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The page to write. Default: NAME.html, for the stream."),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Show only the windows that end after TIME."),
    ] = None,
    ledger: LedgerUrl = None,
) -> None:
    """Write one offline HTML page of a stream's released series, and print its path.

    It reads only the ledger, and spends nothing.
    """
    from privconv_plugin.config.loader import load_config
    from privconv_plugin.config.times import in_utc, read_moment
    from privconv_plugin.dashboards.report.overview import read_overview
    from privconv_plugin.dashboards.report.page import render_page
    from privconv_plugin.dashboards.saving import save

    stream = load_config(config)
    try:
        first = None if since is None else in_utc(read_moment(since), stream.timezone)
    except ValueError as error:
        raise InputError(f"--since: {error}") from None
    path = output or Path(f"{stream.name}.html")
    save(render_page(stream, read_overview(stream, ledger, first)), path, ".html")
    typer.echo(path.resolve())
