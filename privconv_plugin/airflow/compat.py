"""The names that moved, and the retries' backoff that changed type, between Airflow 3.1 and 3.2."""

try:
    from airflow.sdk.configuration import conf
    from airflow.sdk.exceptions import (
        AirflowException,
        AirflowFailException,
        AirflowNotFoundException,
        AirflowTaskTerminated,
        AirflowTaskTimeout,
    )

    DOUBLING = 2.0
except ImportError:
    from airflow.configuration import conf
    from airflow.exceptions import (  # type: ignore[no-redef, attr-defined]
        AirflowException,
        AirflowFailException,
        AirflowNotFoundException,
        AirflowTaskTerminated,
        AirflowTaskTimeout,
    )

    DOUBLING = True

__all__ = [
    "DOUBLING",
    "AirflowException",
    "AirflowFailException",
    "AirflowNotFoundException",
    "AirflowTaskTerminated",
    "AirflowTaskTimeout",
    "conf",
]
