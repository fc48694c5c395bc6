"""The DAGs for a folder of streams, and what kept any stream from having one."""

import os
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from airflow.sdk import DAG

from privconv_plugin.airflow.factory import stream_dag
from privconv_plugin.config.loader import find_configs, load_config
from privconv_plugin.errors import InputError, PrivconvError, describe_unexpected

CONFIG_DIR = "PRIVCONV_CONFIG_DIR"


@dataclass
class StreamFolder:
    dags: dict[str, DAG] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError("\n\n".join(["Some streams have no DAG.", *self.problems]))


def load_folder(**dag_arguments: Any) -> StreamFolder:
    """Reads PRIVCONV_CONFIG_DIR. It never raises, since that would cost every stream its DAG."""
    folder = StreamFolder()
    try:
        paths = _config_paths()
    except Exception as error:
        return StreamFolder(problems=[_describe(error, CONFIG_DIR)])
    claims: dict[str, dict[Path, DAG]] = defaultdict(dict)
    for path in paths:
        try:
            config = load_config(path)
            claims[config.name][path] = stream_dag(config, **dag_arguments)
        except Exception as error:
            folder.problems.append(_describe(error, str(path)))
    for name, dags in claims.items():
        # A release is permanent, so a stray copy must not take a stream over by sorting first.
        owners = [path for path in dags if len(dags) == 1 or path.stem == name]
        if len(owners) == 1:
            folder.dags[dags[owners[0]].dag_id] = dags[owners[0]]
        if len(dags) > 1:
            running = f"Only {owners[0].name} runs" if len(owners) == 1 else "None of them runs"
            folder.problems.append(
                f"{' and '.join(map(str, dags))} share the name {name!r}. {running}. "
                "Keep one, or give each its own name."
            )
    return folder


def _config_paths() -> list[Path]:
    folder = os.environ.get(CONFIG_DIR)
    if not folder:
        raise InputError(
            f"{CONFIG_DIR} is not set.",
            "Set it to the folder of the streams' YAML files, for the DAG processor and workers.",
        )
    return find_configs(Path(folder).expanduser())


def _describe(error: Exception, place: str) -> str:
    message = str(error) if isinstance(error, PrivconvError) else describe_unexpected(error)
    return message if place in message else f"{place}: {message}"
