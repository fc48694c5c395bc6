"""From a `source` or `sink` block to a server's address and credentials."""

import os
from dataclasses import replace
from urllib.parse import urlsplit

from privconv_plugin.config.locations import Location
from privconv_plugin.errors import InputError
from privconv_plugin.stores.base import ConnectionLookup, Endpoint


def resolve_endpoint(location: Location, connections: ConnectionLookup | None) -> Endpoint:
    """What the block says itself takes precedence over its Airflow connection."""
    if location.connection is None:
        endpoint = Endpoint(location.url or "")
    elif connections is None:
        raise InputError(
            f"The connection {location.connection!r} can only be looked up by Airflow.",
            "Run the stream's DAG, or give url in place of connection.",
        )
    else:
        endpoint = connections(location.connection)
    token = (_secret(location.token_env, "token_env") or endpoint.token or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("The token holds characters that no token has.", "Copy it again.")
    return replace(
        endpoint,
        url=_checked_url(endpoint.url),
        token=token or None,
        username=location.username or endpoint.username,
        password=_secret(location.password_env, "password_env") or endpoint.password,
        org=location.org or endpoint.org,
    )


def _secret(variable: str | None, key: str) -> str | None:
    if variable is None:
        return None
    if not os.environ.get(variable):
        # People paste the secret itself here, so only what looks like a variable is quoted.
        plain = variable.isidentifier() and variable.isupper()
        raise InputError(
            f"The environment variable {variable if plain else 'that is named'} in {key} is not "
            "set.",
            f"Export it. {key} takes the variable's name, not the secret.",
        )
    return os.environ[variable]


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise InputError("The InfluxDB URL is not valid.", "Write it like http://localhost:8086.")
    if "@" in url or parts.query or parts.fragment:
        raise InputError(
            "The InfluxDB URL holds credentials or parameters, which would end up in logs.",
            "Use token_env, or username and password_env.",
        )
    return url.rstrip("/")
