"""The Airflow plugin. Importing this package does not import Airflow; using a name from it does."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from privconv_plugin.airflow.assets import sink_asset
    from privconv_plugin.airflow.factory import stream_dag
    from privconv_plugin.airflow.folder import stream_dags
    from privconv_plugin.airflow.operator import PrivconvOperator
    from privconv_plugin.airflow.timetable import WindowTimetable

__all__ = ["PrivconvOperator", "WindowTimetable", "sink_asset", "stream_dag", "stream_dags"]

_MODULES = {
    "PrivconvOperator": "operator",
    "WindowTimetable": "timetable",
    "sink_asset": "assets",
    "stream_dag": "factory",
    "stream_dags": "folder",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
