import shlex
from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the demo keeps its files and its own ledger.")
    ] = Path("privconv-demo"),
) -> None:
    """Run the real pipeline on made-up ad clicks, with no server, and write a page of charts.

    The last line is the page's path.
    """
    from privconv_plugin.demo.run import run_demo

    demo = run_demo(folder)
    config = demo.config
    typer.echo(
        f"Released {demo.released} hourly windows of made-up ad clicks"
        if demo.released
        else "A window is released only once, so these are the earlier run's",
        nl=False,
    )
    typer.echo(f", at {config.budget.as_budget()}.\n\nRoot mean squared error, in clicks:")
    row = "  {:<7} {:<30} {:>7} {:>9} {:>12}".format
    typer.echo(row("filter", "", "stated", "measured", "white noise"))
    for spec in config.filters:
        score = demo.scores[spec.name]
        errors = (f"{error:.2f}" for error in (score.stated, score.measured, score.white))
        typer.echo(row(spec.name, spec.describe(), *errors))
    denoised = ", ".join(spec.name for spec in config.filters if spec.denoise)
    arguments = shlex.join([str(demo.config_path), "--ledger", demo.ledger_url])
    typer.echo(
        "White noise is the usual way: noise on each count (same budget), then the filter.\n"
        f"{denoised} has `denoise: true`, so it is biased and its stated error is estimated.\n\n"
        f"Try `plan`, `status` or `run` on this stream:\n  privconv plan {arguments}\n\n"
        f"Open this page in a browser:\n{demo.page}"
    )
