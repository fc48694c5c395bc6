"""From an Airflow connection to an InfluxDB server and its credentials."""

from urllib.parse import urlsplit

from privconv_plugin.airflow.lookup import Fields, extra_of, in_task, lookup_fields
from privconv_plugin.airflow.provider import INFLUXDB_TYPE
from privconv_plugin.errors import InputError
from privconv_plugin.stores.base import Endpoint

# Airflow's command line stores `generic` for a type whose provider is not installed.
_TYPES = ("influxdb", "influxdb3", INFLUXDB_TYPE, "generic")


def lookup_connection(connection_id: str) -> Endpoint:
    endpoint = to_endpoint(connection_id, lookup_fields(connection_id))
    if in_task():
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
    extra = extra_of(name, fields)
    url = _url(fields)
    if url is None:
        raise InputError(
            f"{name} does not give a server.",
            "Put its name in Host, without credentials; http or https in Schema; and its Port.",
        )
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
