"""A file's series, filtered once: a stream of one window whose ledger is thrown away."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl
from pydantic import ValidationError

from privconv_plugin.config.limits import MAX_ONE_SHOT_STEPS
from privconv_plugin.config.loader import parse_time
from privconv_plugin.config.messages import locate_errors
from privconv_plugin.config.paths import would_read
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.yaml_reader import Fault, UnreadableError, read_yaml
from privconv_plugin.durations import Months, format_duration, parse_duration
from privconv_plugin.errors import InputError
from privconv_plugin.ledger.location import sqlite_url
from privconv_plugin.pipeline.run import run_stream
from privconv_plugin.stores.files.durable import write_faults
from privconv_plugin.stores.files.reading import require_output_suffix
from privconv_plugin.stores.files.sink import point_schema
from privconv_plugin.stores.files.sorted_file import sorted_file
from privconv_plugin.timeline import DAY, Timeline

_OPTIONS = {
    ("budget", "epsilon"): "--epsilon",
    ("budget", "delta"): "--delta",
    ("source", "field"): "--field",
    ("window",): "--end",
}


def read_block(text: str, option: str) -> dict[str, Any]:
    """An option's `{key: value, ...}`, as a YAML file would have it. The braces are optional."""
    braced = text if text.lstrip().startswith("{") or "\n" in text else f"{{{text}}}"
    try:
        block, faults = read_yaml(os.fsencode(braced))
    except UnreadableError as error:
        block, faults = None, [error.fault]
    if faults:
        raise InputError(f"{option}: {faults[0].message}")
    # YAML reads `type:counts` as one key with no value.
    if not isinstance(block, dict) or any(":" in key and block[key] is None for key in block):
        raise InputError(
            f"{option} is not a YAML block.",
            "Write '{key: value, key: value}', with a space after each colon.",
        )
    return block


def whole_span(start: str, end: str, step: str, timezone: str) -> dict[str, Any]:
    """The settings of a timeline whose first window is `start <= time < end`."""
    first, last = parse_time(start, timezone), parse_time(end, timezone)
    try:
        length = parse_duration(step)
    except ValueError as error:
        raise InputError(f"--step: {error}") from None
    if last <= first or length <= timedelta(0):
        raise InputError("There is no step to filter.", "Give a later --end, or a positive --step.")
    if last > datetime.now(UTC):
        raise InputError("--end is in the future.", "Give a time by which all events are in.")
    zone = ZoneInfo(timezone)
    on_the_clock = last.astimezone(zone) - first.astimezone(zone)
    window = last - first if on_the_clock % DAY else on_the_clock
    if isinstance(length, Months):
        window = Months(max(round(window / Months(1)), 1))
    if window % length or Timeline(first, length, window, timezone).window_start(1) != last:
        raise InputError(
            f"From --start to --end is not a whole number of {format_duration(length)} steps"
            + (
                "."
                if window % length or isinstance(length, Months)
                else ", or of days on the local clock."
            ),
            "Move --end: it is the end of the last step.",
        )
    if window // length > MAX_ONE_SHOT_STEPS:
        raise InputError(
            f"The series has {window // length:,} steps and the limit is {MAX_ONE_SHOT_STEPS:,}.",
            "Use a longer --step, or `privconv run`, which has no such limit.",
        )
    return {"start": first, "step": length, "window": window, "timezone": timezone}


@contextmanager
def filtered(settings: Mapping[str, Any], suffix: str) -> Iterator[tuple[StreamConfig, Path]]:
    """The stream that `settings` describe, and a file of its series that lasts for the block."""
    with tempfile.TemporaryDirectory(prefix="privconv-") as folder:
        result = Path(folder, f"filtered{suffix}")
        document = {**settings, "name": "once", "mechanism": "window", "sink": {"path": result}}
        try:
            config = StreamConfig.model_validate(document)
        except ValidationError as error:
            faults = locate_errors(error, document, StreamConfig)
            raise InputError("\n".join(map(_in_options, faults))) from None
        ledger = sqlite_url(Path(folder, "ledger.sqlite"))
        run_stream(config, ledger_url=ledger, until=config.timeline.window_start(1))
        if not result.exists():
            # Discovery selected no group. That is a result too, and its budget is spent.
            _write_no_rows(config, result)
        yield config, result


def _write_no_rows(config: StreamConfig, path: Path) -> None:
    fields = [spec.name + ending for spec in config.filters for ending in ("", "_stderr")]
    rows = pl.DataFrame(schema=point_schema(config.tags, fields))
    sorted_file(path, path.suffix).write(path, 0, [rows])


def _in_options(fault: Fault) -> str:
    for keys, option in _OPTIONS.items():
        if fault.keys[: len(keys)] == keys:
            return f"{option}: {fault.message}"
    block, *inner = fault.keys or ("filters",)
    option = f"--{block}".replace("filters", "filter")
    place = [f"number {key + 1}" if isinstance(key, int) else key for key in inner]
    return f"{' '.join([option, *place])}: {fault.message}"


def check_output(path: Path, source: Path) -> None:
    require_output_suffix(path)
    if os.path.lexists(path):
        raise InputError(
            f"{path} exists. If it is an earlier result, a second one would cost privacy again.",
            "Use it, or name a new file.",
        )
    if would_read(source, path):
        raise InputError(
            f"{path} would be among the files of {source}, and be read as events.",
            "Write it somewhere else.",
        )
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path.parent} is not a folder that you may write in.", "Check --output.")


def save_output(result: Path, path: Path) -> None:
    with write_faults(path), tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        Path(shutil.copy(result, folder)).replace(path)
