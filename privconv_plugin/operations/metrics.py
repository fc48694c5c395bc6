"""Streams' progress in Prometheus's text format. It says nothing about any event."""

from collections.abc import Callable, Sequence
from datetime import datetime

from privconv_plugin.operations.status import Status


def _released_until(status: Status) -> int | None:
    until = status.released_until
    return int(datetime.fromisoformat(until).timestamp()) if until else None


_GAUGES: dict[str, tuple[str, Callable[[Status], int | None]]] = {
    "behind_seconds": (
        "How long the oldest unpublished window has been due.",
        lambda status: status.behind_seconds,
    ),
    "windows_due": ("Windows that are due and not released.", lambda status: status.due),
    "windows_released": ("Windows that the ledger holds.", lambda status: status.released),
    "windows_published": ("Windows written to the sink.", lambda status: status.published),
    "windows_skipped": ("Windows skipped or resumed past.", lambda status: status.skipped),
    "released_until_timestamp_seconds": ("The end of the latest window.", _released_until),
}


def prometheus_text(statuses: Sequence[Status], *, complete: bool) -> str:
    lines = _heading("status_success", "Whether every config and the ledger could be read.")
    lines.append(f"privconv_status_success {complete:d}")
    for name, (meaning, read) in _GAUGES.items():
        lines += _heading(name, meaning)
        # A stream's name holds no character that a label would have to escape.
        values = {status.stream: read(status) for status in statuses}
        lines += [
            f'privconv_{name}{{stream="{stream}"}} {value}'
            for stream, value in values.items()
            if value is not None
        ]
    return "\n".join(lines)


def _heading(name: str, meaning: str) -> list[str]:
    return [f"# HELP privconv_{name} {meaning}", f"# TYPE privconv_{name} gauge"]
