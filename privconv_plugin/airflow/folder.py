"""The DAGs for a folder of streams, and what kept any stream from having one."""

import os
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from airflow.sdk import DAG, BaseOperator, Context

from privconv_plugin.airflow.compat import AirflowFailException
from privconv_plugin.airflow.factory import stream_dag
from privconv_plugin.airflow.streams import beside_caller
from privconv_plugin.config.loader import find_configs, load_config
from privconv_plugin.errors import InputError, PrivconvError, describe_unexpected

CONFIG_DIR = "PRIVCONV_CONFIG_DIR"
# No stream's DAG can have this id.
PROBLEMS_DAG = "privconv.problems"

Folder = str | os.PathLike[str] | None


@dataclass
class StreamFolder:
    dags: dict[str, DAG] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError("\n\n".join(["Some streams have no DAG.", *self.problems]))


class _ReportProblems(BaseOperator):
    def __init__(self, *, problems: list[str], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.problems = problems

    def execute(self, context: Context) -> None:
        raise AirflowFailException("\n\n".join(["Some streams have no DAG.", *self.problems]))


def stream_dags(folder: Folder = None, **dag_arguments: Any) -> dict[str, DAG]:
    """A DAG for each YAML file in `folder`, by id. Use it as `globals().update(stream_dags())`.

    `folder` is relative to the calling file. Default: PRIVCONV_CONFIG_DIR. Other arguments go to
    `stream_dag`. While any file is broken there is one more DAG, which fails every hour.
    """
    found = load_folder(folder, **dag_arguments)
    if found.problems:
        # An import error would stop every DAG of the calling file.
        alerts = {"default_args", "on_failure_callback"} & dag_arguments.keys()
        dag = DAG(
            PROBLEMS_DAG,
            description="Some streams have no DAG",
            doc_md=_page(found.problems),
            schedule=timedelta(hours=1),
            catchup=False,
            is_paused_upon_creation=False,
            tags={"privconv"},
            **{key: dag_arguments[key] for key in alerts},
        )
        _ReportProblems(task_id="report", problems=found.problems, dag=dag)
        found.dags[PROBLEMS_DAG] = dag
    return found.dags


def _page(problems: list[str]) -> str:
    # Indented, so that nothing a user typed is read as Markdown.
    lines = "\n".join(f"    {line}" for line in "\n\n".join(problems).splitlines())
    return f"## Some streams have no DAG\n\n{lines}\n\nThis DAG fails until they are mended."


def load_folder(place: Folder = None, /, **dag_arguments: Any) -> StreamFolder:
    """It never raises, since that would cost every stream its DAG."""
    folder = StreamFolder()
    try:
        paths = _config_paths(place)
    except Exception as error:
        return StreamFolder(problems=[_describe(error, str(place or CONFIG_DIR))])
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
            shared = f"{' and '.join(map(str, dags))} share the name {name!r}. {running}."
            folder.problems.append(_storable(f"{shared} Keep one, or give each its own name."))
    return folder


def _config_paths(place: Folder) -> list[Path]:
    if place is not None:
        return find_configs(beside_caller(place))
    folder = os.environ.get(CONFIG_DIR)
    if not folder:
        raise InputError(
            f"{CONFIG_DIR} is not set.",
            "Set it to the folder of the streams' YAML files, for the DAG processor and workers.",
        )
    return find_configs(Path(folder).expanduser())


def _describe(error: Exception, place: str) -> str:
    message = str(error) if isinstance(error, PrivconvError) else describe_unexpected(error)
    return _storable(message if place in message else f"{place}: {message}")


def _storable(text: str) -> str:
    """Airflow's database takes neither a NUL nor a file's name that is not UTF-8."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()
