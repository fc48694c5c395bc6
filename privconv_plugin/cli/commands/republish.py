from typing import Annotated

import typer

from privconv_plugin.cli import streams
from privconv_plugin.cli.options import AsJson, ConfigPath, LedgerUrl


def command(
    config: ConfigPath,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Leave out windows that begin earlier, published or not."
        ),
    ] = None,
    ledger: LedgerUrl = None,
    as_json: AsJson = False,
) -> None:
    """Write every released window to the sink again, at no cost.

    It rebuilds a wiped sink, or backfills a new linear filter, from the ledger alone.
    """
    from privconv_plugin.config.loader import load_config, parse_time
    from privconv_plugin.operations.recovery import republish

    stream = load_config(config)
    start = None if since is None else parse_time(since, stream.timezone)
    with streams.progress_bar(stream.name) as progress:
        count = republish(stream, ledger, start, streams.lookup_connection, progress)
    if as_json:
        streams.print_json({"stream": stream.name, "published": count})
    else:
        typer.echo(f"{stream.name}: published {streams.count_windows(count)}; nothing was spent.")
        if since:
            typer.echo(f"Windows that begin before {since} are left out, and count as published.")
