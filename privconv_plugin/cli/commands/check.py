from typing import TYPE_CHECKING

import typer

from privconv_plugin.cli import streams
from privconv_plugin.cli.options import AsJson, ConfigPaths, LedgerUrl

if TYPE_CHECKING:
    from privconv_plugin.config.stream import StreamConfig


def command(configs: ConfigPaths, ledger: LedgerUrl = None, as_json: AsJson = False) -> None:
    """Check the config, connections, names and permissions.

    It releases nothing and spends nothing.
    """
    from privconv_plugin.operations.check import check_stream

    def check(config: "StreamConfig") -> int:
        findings = check_stream(config, ledger, streams.lookup_connection)
        exit_code = next((found.exit_code for found in findings if found.exit_code), 0)
        if as_json:
            checks = [{"part": f.part, "result": f.result, "message": f.message} for f in findings]
            streams.print_json({"stream": config.name, "ok": not exit_code, "checks": checks})
        else:
            typer.echo(f"Stream {config.name}")
            for found in findings:
                typer.echo(f"  {found.result:8}{found.part:8}{found.message}")
        return exit_code

    streams.for_each_stream(configs, check)
