"""From a stream to its DAG."""

from typing import Any

from airflow.sdk import DAG

from privconv_plugin.airflow.documentation import document_stream
from privconv_plugin.airflow.operator import PrivconvOperator
from privconv_plugin.airflow.streams import Stream, as_config
from privconv_plugin.airflow.timetable import WindowTimetable


def stream_dag(config: Stream, **dag_arguments: Any) -> DAG:
    """The DAG `privconv_<name>`, with one task, `release`. Assign it to a global of a DAG file.

    `config` is a YAML file, relative to the calling file, or a loaded config. Other arguments go
    to `DAG`; its `default_args` set the task's retries, queue, pool or `ledger_url`.
    """
    config = as_config(config)
    each = "period" if config.protect.period else "window"
    defaults: dict[str, Any] = {
        "dag_id": f"privconv_{config.name}",
        "description": f"Differentially private series at {config.budget.as_budget()} per {each}",
        "doc_md": document_stream(config),
        "schedule": WindowTimetable.of(config),
        "catchup": False,
        # A release is permanent, so a person starts the first one.
        "is_paused_upon_creation": True,
        "tags": {"privconv"},
    }
    if dag_arguments.get("catchup") and "start_date" not in (
        dag_arguments.get("default_args") or {}
    ):
        defaults["start_date"] = config.start
    dag = DAG(**defaults | dag_arguments)
    # Not `max_active_runs=1`: a trigger with a future date would hold that place until its date.
    PrivconvOperator(task_id="release", config=config, dag=dag, max_active_tis_per_dag=1)
    return dag
