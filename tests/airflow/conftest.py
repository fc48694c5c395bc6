import atexit
import logging
import os
import shutil
import tempfile

import pytest

from tests.support.airflow.home import AirflowHome, airflow_settings


def _import_airflow():
    """Airflow reads its settings and takes over logging when it is first imported."""
    home = tempfile.mkdtemp(prefix="privconv-airflow-")
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    for name in [name for name in os.environ if name.startswith("AIRFLOW")]:
        del os.environ[name]
    os.environ.update(airflow_settings(home))
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    import airflow  # noqa: F401

    root.handlers[:] = handlers
    root.setLevel(level)


_import_airflow()


@pytest.fixture(scope="session")
def _migrated(tmp_path_factory):
    home = AirflowHome(tmp_path_factory.mktemp("airflow"))
    home.run("airflow", "db", "migrate")
    return home.folder


@pytest.fixture
def home(_migrated, tmp_path):
    """An Airflow with an empty SQLite database and no streams."""
    home = AirflowHome(tmp_path / "airflow")
    for path in _migrated.glob("airflow.*"):
        shutil.copy(path, home.folder)
    database = f"sqlite:///{home.folder / 'airflow.db'}"
    home.environment["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] = database
    return home
