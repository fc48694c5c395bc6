"""The Baxter–King band-pass filter."""

from typing import Literal

import numpy as np

from privconv_plugin.arrays import Floats
from privconv_plugin.durations import Duration, format_duration
from privconv_plugin.filters.base import LinearSpec, checked_memory
from privconv_plugin.filters.kernel import Kernel
from privconv_plugin.filters.linear import Filter
from privconv_plugin.timeline import Timeline


class BaxterKingSpec(LinearSpec):
    """The cycles whose period lies in a band. A point is published `lead` after its step."""

    type: Literal["baxter_king"]
    low: Duration
    """The shortest period that passes: two steps or more."""
    high: Duration
    """The longest period that passes."""
    lead: Duration
    """How far the filter reaches on each side of a point."""

    def build(self, timeline: Timeline) -> Filter:
        if not 2 * timeline.step <= self.low < self.high:
            raise ValueError("low must be two steps or more, and high must be longer than low.")
        lead = timeline.whole_steps(self.lead, "lead")
        fast, slow = 2 * (timeline.step / self.low), 2 * (timeline.step / self.high)

        def weigh(age: Floats) -> Floats:
            ideal = fast * np.sinc(fast * (age - lead)) - slow * np.sinc(slow * (age - lead))
            # Taps that sum to zero let no level or linear trend through.
            return ideal - float(ideal.mean())

        return Kernel(checked_memory(2 * lead + 1, "lead"), weigh, warm_up=2 * lead, delay=lead)

    def describe(self) -> str:
        return f"Baxter–King cycles of {format_duration(self.low)} to {format_duration(self.high)}"
