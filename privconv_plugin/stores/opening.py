"""From a config to its source and sink."""

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.stores.base import ConnectionLookup, Sink, Source
from privconv_plugin.stores.counters import CounterSource
from privconv_plugin.stores.fields import SeveralFields, each_field


def open_source(config: StreamConfig, connections: ConnectionLookup | None = None) -> Source:
    parts = [open_records(one, connections) for one in each_field(config)]
    if config.source.aggregate == "counter":
        parts = list(map(CounterSource, each_field(config), parts))
    if config.source.lists_fields:
        return SeveralFields(config, dict(zip(config.source.fields, parts, strict=True)))
    return parts[0]


def open_records(config: StreamConfig, connections: ConnectionLookup | None = None) -> Source:
    """One field's records, as they are stored."""
    if config.source.path is not None:
        from privconv_plugin.stores.files.source import FileSource

        return FileSource(config)
    from privconv_plugin.stores.influx.opening import open_influx_source

    return open_influx_source(config, connections)


def open_sink(config: StreamConfig, connections: ConnectionLookup | None = None) -> Sink:
    if config.sink.path is not None:
        from privconv_plugin.stores.files.sink import FileSink

        return FileSink(config)
    from privconv_plugin.stores.influx.opening import open_influx_sink

    return open_influx_sink(config, connections)
