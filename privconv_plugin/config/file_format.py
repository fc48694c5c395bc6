"""The keys that settle what a file leaves ambiguous."""

from privconv_plugin.settings import Settings


class FileFormat(Settings):
    time: str | None = None
    """A file's time column. Default: the column named time, timestamp, date or _time."""
