"""From a stream to its DAG."""

import inspect
import os
from pathlib import Path
from typing import Any

from airflow.sdk import DAG

from privconv_plugin.airflow.documentation import document_stream
from privconv_plugin.airflow.operator import PrivconvOperator
from privconv_plugin.airflow.timetable import WindowTimetable
from privconv_plugin.config.loader import load_config
from privconv_plugin.config.stream import StreamConfig


def stream_dag(config: StreamConfig | str | os.PathLike[str], **dag_arguments: Any) -> DAG:
    """The DAG `privconv_<name>`, with one task, `release`. Assign it to a global of a DAG file.

    `config` is a YAML file, relative to the calling file, or a loaded config. Other arguments go
    to `DAG`; its `default_args` set the task's retries, queue, pool or `ledger_url`.
    """
    if not isinstance(config, StreamConfig):
        caller = inspect.stack(context=0)[1].filename
        config = load_config(Path(caller).parent / config)
    defaults: dict[str, Any] = {
        "dag_id": f"privconv_{config.name}",
        "description": f"Differentially private series at {config.budget.as_budget()} per window",
        "doc_md": document_stream(config),
        "schedule": WindowTimetable.of(config),
        "catchup": False,
        "tags": {"privconv"},
    }
    dag = DAG(**defaults | dag_arguments)
    # Not `max_active_runs=1`: a trigger with a future date would hold that place until its date.
    PrivconvOperator(task_id="release", config=config, dag=dag, max_active_tis_per_dag=1)
    return dag
