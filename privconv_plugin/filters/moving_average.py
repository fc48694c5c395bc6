"""The mean of the latest steps."""

from typing import Literal

import numpy as np

from privconv_plugin.durations import Duration, format_duration
from privconv_plugin.filters.base import LinearSpec, checked_memory
from privconv_plugin.filters.kernel import Kernel
from privconv_plugin.filters.linear import Filter
from privconv_plugin.timeline import Timeline


class MovingAverageSpec(LinearSpec):
    """The mean count per step over a span, published once the span is filled."""

    type: Literal["moving_average"]
    span: Duration
    """How far back the mean reaches."""

    def build(self, timeline: Timeline) -> Filter:
        span = checked_memory(timeline.whole_steps(self.span, "span"), "span")
        return Kernel(span, lambda age: np.full_like(age, 1 / span), warm_up=span - 1)

    def describe(self) -> str:
        return f"moving average over {format_duration(self.span)}"
