from dataclasses import asdict
from typing import TYPE_CHECKING

import typer

from privconv_plugin.cli import streams
from privconv_plugin.cli.options import AsJson, ConfigPaths, LedgerUrl

if TYPE_CHECKING:
    from privconv_plugin.config.stream import StreamConfig
    from privconv_plugin.operations.status import Status


def _describe(status: "Status") -> str:
    from privconv_plugin.operations.plan_text import describe_horizons, number, paragraph, table

    windows = f"{status.released:,} released, {status.published:,} published, {status.due:,} due"
    if status.skipped:
        windows += f", {status.skipped:,} skipped or resumed past"
    facts = [
        ["ledger", status.ledger],
        ["windows", windows],
        ["released until", status.released_until or "nothing yet"],
        ["groups", f"{status.groups:,}"],
        ["epochs", f"{status.epochs:,}"],
    ]
    if status.waits_for:
        facts.append(["each waits for", status.waits_for])
    sections = [f"Stream {status.stream}\n{table(facts, left=2)}"]
    if status.spent:
        rows = [
            [
                span.start,
                span.end,
                " + ".join(span.streams),
                span.unit,
                number(span.epsilon) or "unbounded",
                f"{span.delta:g}",
            ]
            for span in status.spent
        ]
        header = ["from", "to", "by", "on", "ε", "δ"]
        sections.append(f"Spent on each unit:\n{table([header, *rows], left=4)}")
    if status.horizons:
        sections.append(describe_horizons(status.unit, status.horizons))
    sections += [paragraph(f"Change: {change}") for change in status.changes]
    return "\n\n".join(sections)


def command(configs: ConfigPaths, ledger: LedgerUrl = None, as_json: AsJson = False) -> None:
    """Show the windows released, published and due, and the budget spent.

    It reads the ledger alone.
    """
    from privconv_plugin.operations.status import stream_status

    def show(config: "StreamConfig") -> None:
        status = stream_status(config, ledger)
        if as_json:
            streams.print_json(asdict(status))
        else:
            typer.echo(_describe(status))

    streams.for_each_stream(configs, show)
