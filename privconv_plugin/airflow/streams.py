"""How a DAG file names a stream."""

import inspect
import os
from pathlib import Path

from privconv_plugin.config.loader import load_config
from privconv_plugin.config.stream import StreamConfig

Stream = StreamConfig | str | os.PathLike[str]


def beside_caller(path: str | os.PathLike[str]) -> Path:
    """A relative path starts at the file that called us: Airflow's own folder is arbitrary."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return Path(frame.f_code.co_filename if frame else "").parent / Path(path).expanduser()


def as_config(stream: Stream) -> StreamConfig:
    return stream if isinstance(stream, StreamConfig) else load_config(beside_caller(stream))
