import sys
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from privconv_plugin.cli import streams
from privconv_plugin.cli.options import ConfigPaths

if TYPE_CHECKING:
    from privconv_plugin.config.stream import StreamConfig


def command(
    configs: ConfigPaths,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The Python file to write.")],
    executable: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Where the workers have `privconv`. Default: this one."),
    ] = None,
    ledger: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="`airflow://CONNECTION`, or a URL without a password. Default: the workers' "
            "PRIVCONV_LEDGER.",
        ),
    ] = None,
) -> None:
    """Write a DAG file for Airflow 2.10 or later that needs no plugin.

    Its tasks run `privconv run` from an environment of its own.
    """
    from privconv_plugin.airflow.dag_file import dag_file, require_replaceable
    from privconv_plugin.dashboards.saving import save

    require_replaceable(output)
    found: dict[Path, StreamConfig] = {}
    # A file that lacked one stream would silently stop it.
    if code := streams.for_each_file(configs, found.__setitem__):
        raise typer.Exit(code)
    save(dag_file(found, output, _program(executable), ledger), output, ".py")
    typer.echo(output)


def _program(executable: str | None) -> str:
    if executable is None:
        script = Path(sys.argv[0])
        installed = script.name == "privconv" and script.is_file()
        return str(
            script.absolute() if installed else Path(sysconfig.get_path("scripts"), "privconv")
        )
    # A bare name is looked up in the worker's PATH.
    return str(Path(executable).expanduser().absolute()) if "/" in executable else executable
