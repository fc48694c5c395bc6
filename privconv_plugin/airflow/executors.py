"""Refuses a SQLite ledger where tasks can run on more than one machine."""

import os
import re

from privconv_plugin.errors import RefusalError

_LOCAL = {
    name
    for kind in ("Local", "Sequential", "Debug")
    for name in (f"{kind}Executor", f"airflow.executors.{kind.lower()}_executor.{kind}Executor")
}


def require_shared_ledger(
    ledger_url: str | None, executors: str, task_executor: str | None
) -> None:
    """With a file on each worker, each would release the same windows with its own noise.

    `executors` is Airflow's setting `[core] executor`.
    """
    from privconv_plugin.ledger.location import resolve_url

    remote = _remote_executor(executors, task_executor)
    if remote and resolve_url(ledger_url).get_backend_name() == "sqlite":
        raise RefusalError(
            f"The ledger is a SQLite file, but {remote} can run tasks on several machines. Each "
            "would keep its own ledger and spend the budget again.",
            "Set PRIVCONV_LEDGER to one PostgreSQL database on every worker, as in "
            "postgresql+psycopg://user:password@host/ledger.",
        )


def _remote_executor(executors: str, task_executor: str | None) -> str | None:
    """Any executor that is not the local one. Streams share the ledger, so every one counts."""
    if os.environ.get("AIRFLOW_IS_K8S_EXECUTOR_POD"):
        # A pod's own configuration often names the local executor.
        return "KubernetesExecutor"
    local_names = set(_LOCAL)
    # Entries look like `[team=][alias:]executor`.
    for entry in re.split("[,;]", executors):
        alias, _, executor = entry.rpartition("=")[2].strip().rpartition(":")
        if executor and executor not in _LOCAL:
            return executor
        local_names.add(alias)
    return None if task_executor in local_names else task_executor
