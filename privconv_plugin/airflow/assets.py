"""The Airflow Asset that stands for a sink."""

import hashlib
from typing import TYPE_CHECKING
from urllib.parse import quote, urlsplit

from privconv_plugin.airflow.streams import Stream, as_config
from privconv_plugin.config.locations import Location

if TYPE_CHECKING:
    from airflow.sdk import Asset

# Airflow indexes a URI twice in one row. If PostgreSQL refuses that, a file's DAGs all fail.
_LONGEST_URI = 1_300


def sink_asset(config: Stream) -> "Asset":
    """Schedule a DAG on this to run it after each of the stream's runs."""
    from airflow.sdk import Asset

    return Asset(uri=location_uri(as_config(config).sink))


def location_uri(location: Location) -> str:
    """A name for a file or a measurement. It holds no credentials."""
    uri = _whole_uri(location)
    if len(uri) > _LONGEST_URI:
        return f"{uri[:1_000]}-{hashlib.sha256(uri.encode()).hexdigest()}"
    return uri


def _whole_uri(location: Location) -> str:
    if location.path is not None:
        return location.path.absolute().as_uri()
    if location.url is not None:
        url = urlsplit(location.url)
        server = url.netloc.rpartition("@")[2].lower() + url.path.rstrip("/")
    else:
        server = quote(location.connection or "", safe="")
    names = (quote(name or "", safe="") for name in (location.bucket, location.measurement))
    return "/".join([f"influxdb://{server}", *names])
