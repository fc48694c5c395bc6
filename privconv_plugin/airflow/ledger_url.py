"""From `airflow://<connection id>` to a ledger's URL."""

import os
import re
from pathlib import Path
from urllib.parse import quote, urlencode

from privconv_plugin.airflow.lookup import Fields, extra_of, lookup_fields
from privconv_plugin.airflow.provider import LEDGER_TYPE
from privconv_plugin.errors import InputError

_SCHEME = "airflow://"
_TYPES = ("postgres", "postgresql", "sqlite", LEDGER_TYPE, "generic")
# The rest of a PostgreSQL connection's Extra is for Airflow's own hook.
_LIBPQ_KEYS = ("ssl", "keepalives", "options", "connect_timeout", "target_session_attrs")
_NAME_ADDRESS_OR_SOCKET = re.compile(r"[\w.-]+|\[?([0-9a-fA-F]*:){2,7}[0-9a-fA-F]*\]?|/.*")


def lookup_ledger(url: str | None) -> str | None:
    """`url` or PRIVCONV_LEDGER, with `airflow://<connection id>` replaced by what it names."""
    url = url or os.environ.get("PRIVCONV_LEDGER")
    if not url or not url.startswith(_SCHEME):
        return url
    connection_id = url.removeprefix(_SCHEME)
    return to_ledger_url(connection_id, lookup_fields(connection_id))


def require_no_password(ledger_url: str | None, key: str) -> None:
    if ledger_url and re.search(r"://[^:/]*:[^@]+@|[?&]password=", ledger_url):
        raise InputError(
            f"{key} holds a password. Airflow stores and shows a DAG's code and arguments, and "
            "whoever reads the ledger can take the noise off.",
            "Name a connection, as airflow://<id>, or set PRIVCONV_LEDGER on the workers.",
        )


def to_ledger_url(connection_id: str, fields: Fields) -> str:
    """Reads the fields as Airflow's PostgreSQL and SQLite providers do."""
    from privconv_plugin.ledger.location import sqlite_url

    name = f"The Airflow connection {connection_id!r}"
    if fields["conn_type"] not in _TYPES:
        raise InputError(f"{name} has the type {fields['conn_type']!r}.", "Use postgres.")
    host, database = (fields["host"] or "").strip(), fields["schema"] or ""
    if fields["conn_type"] == "sqlite":
        if not (path := Path(host or database)).is_absolute():
            raise InputError(f"{name} does not give a file.", "Put its absolute path in Host.")
        return sqlite_url(path)
    if not (database and _NAME_ADDRESS_OR_SOCKET.fullmatch(host)):
        raise InputError(
            f"{name} does not give a server and a database.",
            "Put the server's name alone in Host, and the database's in Database (Schema).",
        )
    options = {k: v for k, v in extra_of(name, fields).items() if k.startswith(_LIBPQ_KEYS)}
    if host.startswith("/"):
        options["host"], host = host, ""
    server = f"[{host.strip('[]')}]" if ":" in host else host
    port = f":{fields['port']}" if fields["port"] else ""
    user, password = (quote(fields[key] or "", safe="") for key in ("login", "password"))
    login = f"{user}:{password}@" if password else f"{user}@" if user else ""
    query = f"?{urlencode(options)}" if options else ""
    return f"postgresql://{login}{server}{port}/{database}{query}"
