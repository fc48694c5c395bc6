"""A source that is made from others."""

from collections.abc import Mapping, Sequence

from privconv_plugin.arrays import Ints
from privconv_plugin.config.readiness import Signal
from privconv_plugin.stores.base import Gap, Source, StoreFacts


class DerivedSource(Source):
    """Its parts read one measurement or file. It passes on all that is not a read of events."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self._parts = parts

    def connect(self) -> StoreFacts:
        first, *_ = [part.connect() for part in self._parts]
        return first

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def check_names(self) -> None:
        for part in self._parts:
            part.check_names()

    def cautions(self) -> tuple[str, ...]:
        return self._parts[0].cautions()

    def conventions(self) -> dict[str, str]:
        return {key: value for part in self._parts for key, value in part.conventions().items()}

    def keep_to(self, conventions: Mapping[str, str]) -> None:
        for part in self._parts:
            part.keep_to(conventions)

    def first_gap(self, edges: Ints) -> Gap | None:
        gaps = filter(None, (part.first_gap(edges) for part in self._parts))
        return min(gaps, key=lambda gap: gap.start, default=None)

    def has_events(self, start: int, end: int) -> bool:
        return any(part.has_events(start, end) for part in self._parts)

    def read_signal(self, signal: Signal, start: int, end: int, width: int) -> Ints:
        return self._parts[0].read_signal(signal, start, end, width)
