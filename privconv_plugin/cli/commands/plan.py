import math
from dataclasses import asdict
from typing import Annotated

import typer

from privconv_plugin.cli.options import AsJson, ConfigPath, LedgerUrl
from privconv_plugin.cli.streams import print_json
from privconv_plugin.errors import InputError


def _parse_target(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        stderr = float(number)
    except ValueError:
        stderr = math.nan
    if not name or not 1e-9 <= stderr <= 1e15:
        raise InputError(
            f"--target {text!r} is not a filter's name and a positive standard error.",
            "Write it like --target recent=5.",
        )
    return name, stderr


def command(
    config: ConfigPath,
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=STDERR", help="Find the ε that gives a filter this error."),
    ] = None,
    ledger: LedgerUrl = None,
    as_json: AsJson = False,
    volume: Annotated[
        float,
        typer.Option(
            metavar="NUMBER",
            help="A ratio's denominator, or the events behind a mean or a quantile.",
        ),
    ] = 10_000,
) -> None:
    """Show the expected error and the privacy guarantee.

    It reads no data. After a config is edited, it also says what the next run will change.
    """
    from privconv_plugin.config.loader import load_config
    from privconv_plugin.operations.plan import plan_stream
    from privconv_plugin.operations.plan_text import describe_plan

    if not 1e-9 <= volume <= 1e15:
        raise InputError("--volume is not a positive number up to 1e15.", "Write it like 5000.")
    targets = dict(map(_parse_target, target or ()))
    plan = plan_stream(load_config(config), ledger, targets, volume)
    if as_json:
        print_json(asdict(plan))
    else:
        typer.echo(describe_plan(plan))
