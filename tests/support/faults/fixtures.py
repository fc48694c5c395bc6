from contextlib import ExitStack

import pytest

from tests.support.faults.processes import Forker
from tests.support.faults.stream import Files, Influx, Stream, load_events
from tests.support.influx.proxy import InfluxProxy


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'ledger.sqlite'}"


@pytest.fixture(params=["sqlite", "postgres"])
def each_ledger_url(request):
    """A new ledger on each backend."""
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture(scope="session")
def forker():
    with Forker() as warm:
        yield warm


@pytest.fixture(scope="session")
def planted_databases(influx):
    return load_events(influx), influx.new_database()


@pytest.fixture
def faulty_stream(request, forker, tmp_path):
    """Makes a `Stream` on a ledger (sqlite or postgres) and a store (files or influx)."""
    with ExitStack() as held:

        def make(ledger="sqlite", store="files", name="clicks"):
            if store == "files":
                place = Files(tmp_path)
            else:
                server = request.getfixturevalue("influx")
                proxy = held.enter_context(InfluxProxy(server.url))
                place = Influx(server, proxy, *request.getfixturevalue("planted_databases"))
            return Stream(forker, tmp_path, request.getfixturevalue(f"{ledger}_url"), place, name)

        yield make
