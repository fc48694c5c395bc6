import uuid
from contextlib import ExitStack

import pytest

from tests.support.faults.people import PeopleStream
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

        def new_url(backend):
            if backend == "sqlite":
                return f"sqlite:///{tmp_path / uuid.uuid4().hex}.sqlite"
            server = request.getfixturevalue("postgres")
            return server.url(server.create_database())

        def make(ledger="sqlite", store="files", name="clicks", people=False):
            if store == "files":
                place = Files(tmp_path)
            else:
                server = request.getfixturevalue("influx")
                proxy = held.enter_context(InfluxProxy(server.url))
                place = Influx(server, proxy, *request.getfixturevalue("planted_databases"))
            kind, url = PeopleStream if people else Stream, request.getfixturevalue(f"{ledger}_url")
            return kind(forker, tmp_path, new_url, url, place, name)

        yield make
