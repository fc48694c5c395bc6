import socket
import traceback

import pytest
from sqlalchemy import make_url

from privconv_plugin.errors import InputError, RefusalError, TransientError
from privconv_plugin.ledger.database import open_ledger
from privconv_plugin.ledger.location import describe_url, resolve_url
from tests.support.ledger.entries import execute

SECRET = "hunter2"


def everything_shown(raised):
    """The messages of the error and of whatever a traceback would chain to it."""
    lines = traceback.format_exception(raised.value, limit=0)
    return "".join(lines) + repr(raised.value)


def test_the_default_is_one_file_whatever_the_working_directory(monkeypatch, tmp_path):
    monkeypatch.delenv("PRIVCONV_LEDGER")
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    first = resolve_url()
    monkeypatch.chdir(tmp_path)
    assert resolve_url() == first
    assert first.database.startswith(str(tmp_path))
    assert first.database.endswith("/privconv/ledger.sqlite")


def test_an_argument_comes_before_the_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("PRIVCONV_LEDGER", f"sqlite:///{tmp_path}/set")
    assert resolve_url().database == f"{tmp_path}/set"
    assert resolve_url(f"sqlite:///{tmp_path}/given").database == f"{tmp_path}/given"


def test_every_name_for_a_file_leads_to_the_same_locks(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to("ledger")
    names = ["ledger", "./link", f"{tmp_path}/ledger"]
    assert len({resolve_url(f"sqlite:///{name}") for name in names}) == 1


@pytest.mark.parametrize("scheme", ["postgres", "postgresql", "postgresql+psycopg"])
def test_a_postgres_url_is_described_without_its_secrets(scheme):
    url = resolve_url(f"{scheme}://me:a%40{SECRET}@127.0.0.1:5/db?sslpassword={SECRET}")
    assert (url.drivername, url.password) == ("postgresql+psycopg", f"a@{SECRET}")
    assert describe_url(url) == "postgresql://127.0.0.1:5/db"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("sqlite://", "plain file"),
        ("sqlite:///:memory:", "plain file"),
        ("sqlite:///file:x?mode=memory&uri=true", "plain file"),
        ("ledger.sqlite", "not a SQLAlchemy URL"),
        (f"host=127.0.0.1 password={SECRET}", "not a SQLAlchemy URL"),
        (f"postgresql://me:{SECRET}/db", "not a SQLAlchemy URL"),
        (f"postgresql://me:a@{SECRET}@127.0.0.1/db", "%40"),
        (f"postgresql://me:a@b/{SECRET}@127.0.0.1/db", "%40"),
        (f"postgresql+asyncpg://me:{SECRET}@127.0.0.1/db", "asyncpg"),
        (f"mysql://me:{SECRET}@127.0.0.1/db", "mysql"),
    ],
)
def test_an_unusable_url_is_refused_without_quoting_it(text, named):
    with pytest.raises(InputError, match=named) as raised:
        resolve_url(text)
    assert SECRET not in everything_shown(raised)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"database": "absent"}, '"absent" does not exist'),
        ({"username": "nobody"}, '"nobody" does not exist'),
        ({"query": {"pasword": SECRET}}, "pasword"),
    ],
)
def test_a_refused_connection_names_the_cause_but_not_the_password(postgres_url, change, named):
    url = make_url(postgres_url).set(password=SECRET, **change)
    with (
        pytest.raises(RefusalError, match=named) as raised,
        open_ledger(url.render_as_string(False)),
    ):
        pass
    assert SECRET not in everything_shown(raised)


def test_a_server_that_is_down_is_a_passing_fault():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"postgresql://me:{SECRET}@127.0.0.1:{closed.getsockname()[1]}/db"
        with pytest.raises(TransientError, match="refused") as raised, open_ledger(url):
            pass
    assert SECRET not in everything_shown(raised)


def test_another_postgres_role_cannot_read_the_ledger(postgres_url):
    with open_ledger(postgres_url):
        pass
    execute(postgres_url, "CREATE ROLE ledger_outsider LOGIN")
    url = make_url(postgres_url).set(username="ledger_outsider").render_as_string()
    with pytest.raises(RefusalError, match="permission denied"), open_ledger(url):
        pass
    execute(postgres_url, "DROP ROLE ledger_outsider")
