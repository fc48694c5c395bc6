"""From a config to the bucket that suits the server's version."""

import re
from functools import partial
from typing import Literal

from privconv_plugin.config.locations import Location
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.errors import RefusalError
from privconv_plugin.stores.base import ConnectionLookup, Sink, Source
from privconv_plugin.stores.influx.bucket import Bucket
from privconv_plugin.stores.influx.endpoint import resolve_endpoint
from privconv_plugin.stores.influx.failures import Failures, retrying
from privconv_plugin.stores.influx.influxql import InfluxQLBucket
from privconv_plugin.stores.influx.sink import InfluxSink
from privconv_plugin.stores.influx.source import InfluxSource
from privconv_plugin.stores.influx.transport import Transport


def open_influx_source(config: StreamConfig, connections: ConnectionLookup | None = None) -> Source:
    return InfluxSource(config, partial(open_bucket, config.source, "source", connections))


def open_influx_sink(config: StreamConfig, connections: ConnectionLookup | None = None) -> Sink:
    return InfluxSink(config, partial(open_bucket, config.sink, "sink", connections))


def open_bucket(
    location: Location, role: Literal["source", "sink"], connections: ConnectionLookup | None = None
) -> Bucket:
    """It asks the server for its version, unless the config gives it."""
    endpoint = resolve_endpoint(location, connections)
    transport = Transport(location, endpoint, Failures(endpoint.url, location.bucket or "", role))
    if location.version is None:
        major, version = retrying(transport.version)
    else:
        major, version = location.version, str(location.version)
    description = f"InfluxDB {version} at {endpoint.url}"
    if re.match(r"3\.[0-6]\b", version):
        raise RefusalError(
            f"{description} takes one statement per query, so a cut reply could not be noticed.",
            "Upgrade it to 3.7 or later.",
        )
    if major == 2:
        from privconv_plugin.stores.influx.flux import FluxBucket

        transport.close()
        return FluxBucket(transport, description)
    return InfluxQLBucket(transport, major, description)
