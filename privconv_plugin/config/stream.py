"""One stream, as one YAML file describes it: its keys, checked against one another."""

from collections.abc import Callable, Sequence
from functools import partial

from privconv_plugin.config.block import Problems
from privconv_plugin.config.stream_keys import StreamKeys
from privconv_plugin.config.stream_rules import STREAM_RULES
from privconv_plugin.config.times import in_utc


class StreamConfig(StreamKeys):
    """A privconv stream."""

    def rules(self) -> Sequence[Callable[[], Problems]]:
        return self._put_times_in_utc, *(partial(rule, self) for rule in STREAM_RULES)

    def _put_times_in_utc(self) -> Problems:
        values = vars(self)
        for key in ("start", "end"):
            if values.get(key) is not None:
                try:
                    values[key] = in_utc(values[key], self.timezone)
                except ValueError as error:
                    del values[key]
                    yield (key,), str(error)
