"""What the ledger holds, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.budget import Budget

Json = dict[str, Any]


@dataclass(frozen=True)
class StreamState:
    meaning: Json | None = None
    """The settings that can never change. None until something is released or skipped."""
    checked_names: Json | None = None
    next_window: int = 0
    """Every earlier window is released or skipped."""
    next_unpublished: int = 0
    publishing: bool = False
    """A run began to write to the sink and has not finished."""
    rewrite_from: int | None = None
    """A write from this window on was interrupted, and may have reached the sink late."""


@dataclass(frozen=True)
class Epoch:
    """Consecutive windows released under one design."""

    number: int
    windows: range
    settings: Json

    @property
    def is_stream(self) -> bool:
        return bool(self.settings["mechanism"] == "stream")


@dataclass(frozen=True)
class Member:
    """A group's time in the stream. One that leaves and returns gets a new row."""

    row: int
    tags: dict[str, str]
    first_window: int
    end_window: int | None = None

    def among(self, windows: range) -> range:
        end = windows.stop if self.end_window is None else min(self.end_window, windows.stop)
        return range(max(self.first_window, windows.start), end)


@dataclass(frozen=True)
class Claim:
    """What a stream has spent, per window, on some events from `start` to `end`."""

    stream: str
    dataset: str
    scope: Mapping[str, Sequence[str]]
    person: str | None
    window_grid: str
    cost: Cost
    start: int
    end: int
    cap: Budget | None
    """The stream's latest cap, which is not part of the claim's row."""
    trusted_bounds: list[int] | None = None
    """Under `protect.events`: the unit's most events per window, per group and per step."""
