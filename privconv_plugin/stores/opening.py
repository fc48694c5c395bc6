"""From a config to its source and sink."""

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.stores.base import ConnectionLookup, Sink, Source


def open_source(config: StreamConfig, connections: ConnectionLookup | None = None) -> Source:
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
