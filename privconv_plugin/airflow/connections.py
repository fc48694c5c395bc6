"""From an Airflow connection to a server and its credentials, in a task or on the command line."""

import functools
import importlib.util
import json
import os
import subprocess
import sys
from typing import Any
from urllib.parse import urlsplit

from privconv_plugin.errors import InputError, TransientError
from privconv_plugin.stores.base import Endpoint

_TYPES = ("influxdb", "influxdb3")
_FIELDS = ("conn_type", "host", "schema", "port", "login", "password", "extra")
_LOOKUP_SECONDS = 120

Fields = dict[str, Any]


def lookup_connection(connection_id: str) -> Endpoint:
    """Looks wherever Airflow does: a secrets backend, the environment, its database."""
    in_task = hasattr(sys.modules.get("airflow.sdk.execution_time.task_runner"), "SUPERVISOR_COMMS")
    fields = _fetch_in_task(connection_id) if in_task else _fetch_in_child(connection_id)
    if fields is None:
        raise InputError(
            f"Airflow has no connection {connection_id!r}, or cannot reach where it is kept.",
            "Add it with `airflow connections add`, or check it with `airflow connections get`.",
        )
    endpoint = to_endpoint(connection_id, fields)
    if in_task:
        from airflow.sdk.log import mask_secret

        for secret in filter(None, (endpoint.token, endpoint.password)):
            mask_secret(secret)
    return endpoint


def to_endpoint(connection_id: str, fields: Fields) -> Endpoint:
    """Reads the fields as Airflow's InfluxDB provider does, so existing connections work."""
    name = f"The Airflow connection {connection_id!r}"
    if fields["conn_type"] not in _TYPES:
        raise InputError(
            f"{name} has the type {fields['conn_type']!r}.", "Use influxdb or influxdb3."
        )
    try:
        extra = json.loads(fields["extra"] or "{}")
    except ValueError:
        extra = None
    if not isinstance(extra, dict):
        raise InputError(
            f"{name} has an Extra that is not a JSON object.",
            'Write it like {"token": "...", "org": "..."}.',
        )
    url = _url(fields)
    if url is None:
        raise InputError(
            f"{name} does not give a server.",
            "Put its name in Host, without credentials; http or https in Schema; and its Port.",
        )
    # Older versions of the provider's form prefix their keys.
    extra = {key.removeprefix("extra__influxdb__"): str(v) for key, v in extra.items() if v}
    token, org = extra.get("token"), extra.get("org") or extra.get("org_name")
    username = fields["login"] or extra.get("username")
    password = fields["password"] or extra.get("password")
    if token or not username or fields["conn_type"] == "influxdb3":
        return Endpoint(url, token=token or password, org=org)
    return Endpoint(url, username=username, password=password, org=org)


def _url(fields: Fields) -> str | None:
    host = (fields["host"] or "").strip()
    whole_url = "://" in host
    try:
        url = urlsplit(host if whole_url else f"{(fields['schema'] or 'https').lower()}://{host}")
        port = url.port
    except ValueError:
        return None
    if url.scheme not in ("http", "https") or not url.hostname or "@" in url.netloc:
        return None
    usual_port = None if whole_url else {"http": 8086, "https": 443}[url.scheme]
    added_port = None if port else fields["port"] or usual_port
    server = f"{url.netloc}:{added_port}" if added_port else url.netloc
    return f"{url.scheme}://{server}{url.path.rstrip('/')}"


def _fetch_in_task(connection_id: str) -> Fields | None:
    from airflow.sdk import Connection

    return _fetch(Connection.get, connection_id)


def _fetch(getter: Any, connection_id: str) -> Fields | None:
    from airflow.sdk.exceptions import AirflowNotFoundException

    try:
        connection = getter(connection_id)
    except AirflowNotFoundException:
        return None
    return {field: getattr(connection, field) for field in _FIELDS}


@functools.cache
def _fetch_in_child(connection_id: str) -> Fields | None:
    """Importing Airflow takes over a process's logging and prints to stdout, so a child does it."""
    if importlib.util.find_spec("airflow") is None:
        raise InputError(
            f"The config names the Airflow connection {connection_id!r}, but Airflow is not "
            "installed here.",
            "Run this where Airflow is, or give url and token_env in place of connection.",
        )
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=json.dumps(connection_id).encode(),
            capture_output=True,
            timeout=_LOOKUP_SECONDS,
            check=True,
        )
    except subprocess.SubprocessError:
        raise TransientError(
            f"Airflow failed to look up the connection {connection_id!r}.",
            "`airflow connections get` shows why.",
        ) from None
    fields: Fields | None = json.loads(child.stdout)
    return fields


def _answer_parent() -> None:
    with os.fdopen(os.dup(sys.stdout.fileno()), "w") as answer:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        from airflow.models.connection import Connection

        json.dump(_fetch(Connection.get_connection_from_secrets, json.load(sys.stdin)), answer)


if __name__ == "__main__":
    _answer_parent()
