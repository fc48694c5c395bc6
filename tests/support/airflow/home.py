"""An Airflow installation of its own for a test: a home folder, settings, and the command line."""

import os
import subprocess
import sys
from pathlib import Path

DAGS = Path(__file__).parents[3] / "dags"
COMMAND_SECONDS = 300


def airflow_settings(home):
    """Environment variables that keep Airflow within `home` and this checkout's DAGs."""
    return {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(DAGS),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": str(COMMAND_SECONDS),
        "AIRFLOW__DAG_PROCESSOR__DAG_FILE_PROCESSOR_TIMEOUT": str(COMMAND_SECONDS),
        "AIRFLOW__LOGGING__COLORED_CONSOLE_LOG": "false",
    }


def without_airflow_settings(environment):
    """So that no test touches the Airflow of whoever runs it."""
    return {key: value for key, value in environment.items() if not key.startswith("AIRFLOW")}


class AirflowHome:
    def __init__(self, folder, **variables):
        self.folder = Path(folder)
        self.streams = self.folder / "streams"
        self.streams.mkdir(parents=True)
        self.environment = (
            without_airflow_settings(os.environ)
            | airflow_settings(self.folder)
            | {
                "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
                "PRIVCONV_CONFIG_DIR": str(self.streams),
                "PRIVCONV_LEDGER": f"sqlite:///{self.folder / 'ledger.sqlite'}",
            }
            | variables
        )

    def run(self, *command, check=True, **variables):
        result = subprocess.run(
            [str(word) for word in command],
            env=self.environment | variables,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
        )
        assert not (check and result.returncode), result.stdout[-5000:] + result.stderr[-5000:]
        return result
