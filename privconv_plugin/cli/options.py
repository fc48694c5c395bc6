"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A stream's YAML file.")]
ConfigPaths = Annotated[
    list[Path], typer.Argument(metavar="CONFIG...", help="YAML files, or folders of them.")
]
LedgerUrl = Annotated[
    str | None,
    typer.Option(
        "--ledger",
        metavar="URL",
        help="The ledger's SQLAlchemy URL. Default: PRIVCONV_LEDGER, or else a SQLite file in "
        "your data folder.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would happen; change nothing.")]
