"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer


def ledger_url(given: str | None) -> str | None:
    """An Airflow connection is looked up, and a DAG's task is held to the plugin's rule."""
    from privconv_plugin.airflow.executors import require_shared_ledger
    from privconv_plugin.airflow.ledger_url import lookup_ledger
    from privconv_plugin.airflow.lookup import handed_over

    url = lookup_ledger(given)
    if task := handed_over():
        require_shared_ledger(url, task["executors"], task["task_executor"])
    return url


ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A stream's YAML file.")]
ConfigPaths = Annotated[
    list[Path], typer.Argument(metavar="CONFIG", help="YAML files, or folders of them.")
]
LedgerUrl = Annotated[
    str | None,
    typer.Option(
        "--ledger",
        metavar="URL",
        callback=ledger_url,
        help="The ledger's SQLAlchemy URL, or `airflow://CONNECTION`. Default: PRIVCONV_LEDGER, or "
        "else a SQLite file in your data folder.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would happen; change nothing.")]
