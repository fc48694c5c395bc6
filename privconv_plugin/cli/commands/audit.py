"""privconv audit"""

from typing import Annotated

import typer

from privconv_plugin.cli.options import AsJson, ConfigPath
from privconv_plugin.cli.streams import print_json

Trials = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1_000,
        max=10_000_000,
        show_default=False,
        help="Releases of each input per scenario. More find smaller errors. Default: 2,000 to "
        "50,000, by the stream's size.",
    ),
]


def command(config: ConfigPath, trials: Trials = None, as_json: AsJson = False) -> None:
    """Attack the release code with made-up inputs, and compare the loss with the claim.

    It reads no data and spends nothing. The exit code is 1 if the loss exceeds the claim.
    """
    from rich.console import Console

    from privconv_plugin.audit.scenarios import audit_stream
    from privconv_plugin.config.loader import load_config

    stream = load_config(config)
    with Console(stderr=True).status("Designing the noise") as status:
        audit = audit_stream(stream, trials, lambda scenario: status.update(f"Trying: {scenario}"))
    if as_json:
        print_json(audit.as_json())
    else:
        typer.echo(audit.describe())
    if not audit.passed:
        raise typer.Exit(1)
