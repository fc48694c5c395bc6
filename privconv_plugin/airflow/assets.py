"""The Airflow Asset that stands for a sink."""

from urllib.parse import quote, urlsplit

from airflow.sdk import Asset

from privconv_plugin.config.locations import Location
from privconv_plugin.config.stream import StreamConfig


def sink_asset(config: StreamConfig) -> Asset:
    """Schedule a DAG on this to run it after each of the stream's runs."""
    return Asset(uri=location_uri(config.sink))


def location_uri(location: Location) -> str:
    """A name for a file or a measurement. It holds no credentials."""
    if location.path is not None:
        return location.path.absolute().as_uri()
    if location.url is not None:
        url = urlsplit(location.url)
        server = url.netloc.rpartition("@")[2].lower() + url.path.rstrip("/")
    else:
        server = quote(location.connection or "", safe="")
    names = (quote(name or "", safe="") for name in (location.bucket, location.measurement))
    return "/".join([f"influxdb://{server}", *names])
