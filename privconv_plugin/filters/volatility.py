"""Volatility: the decayed mean of how far counts lie from their moving average.

It takes two releases. The average comes from the noisy counts. With that average fixed, a change
to a count moves |count − average| by no more, so the deviations are a second channel with the
counts' own sensitivity.
"""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from privconv_plugin.arrays import Floats, Ints, convolve, power_of_autocorrelation, power_response
from privconv_plugin.durations import Duration, format_duration
from privconv_plugin.filters.base import COUNTS, Demand, Filter, FilterSpec, checked_memory
from privconv_plugin.filters.decayed_sum import decay_rate
from privconv_plugin.filters.kernel import Kernel
from privconv_plugin.timeline import Timeline

_CHANNEL_PREFIX = "deviation:"
# Budget goes to channels as the root of their weight, so alone the first stage gets a tenth.
_AVERAGE_WEIGHT = 1 / 81


def average_span(channel: str) -> int:
    """The span of the average from which a deviation channel measures."""
    return int(channel.removeprefix(_CHANNEL_PREFIX))


def noisy_average(noisy: Floats, steps: range, origin: Ints | int, span: int) -> Floats:
    """The moving average at `steps`, with which `noisy` ends. It must be zero before `origin`.

    Until the span is filled, the average is of the steps so far.
    """
    width = noisy.shape[1]
    sums = convolve(noisy, np.ones(min(span, width)), width - len(steps), width)
    sums /= np.clip(np.arange(steps.start, steps.stop) - origin + 1, 1, span)
    return sums


class Volatility(Kernel):
    def __init__(self, span: int, rate: float, window_steps: int | None = None) -> None:
        def weigh(age: Floats) -> Floats:
            weights = np.exp(-rate * age)
            return weights / float(weights.sum())

        super().__init__(span, weigh, warm_up=span - 1)
        self.channel = f"{_CHANNEL_PREFIX}{span}"
        self._rate, self._window_steps = rate, window_steps

    def demands(self, size: int) -> list[Demand]:
        return [*super().demands(size), Demand(COUNTS, self._average_power(size), _AVERAGE_WEIGHT)]

    def _average_power(self, size: int) -> Floats:
        span = len(self.taps)
        if self._window_steps is None:
            return power_response(np.full(span, 1 / span), size)
        # A window begins with averages of fewer steps. They lack the full average's nulls, so noise
        # that was piled on those would swamp them. Each counts by its weight in the outputs.
        outputs = self._window_steps - self.warm_up
        uses = np.maximum(convolve(np.ones(outputs), self.taps[::-1]), 0) / outputs
        shares = np.append(uses[: span - 1], uses[span - 1 :].sum())
        # The mean of n steps has the autocorrelation (n − lag)/n².
        lengths = np.arange(1.0, span + 1)
        level, slope = ((shares / lengths**power)[::-1].cumsum()[::-1] for power in (1, 2))
        return power_of_autocorrelation(level - (lengths - 1) * slope, size)

    def within(self, window_steps: int) -> Filter:
        super().within(window_steps)  # Refuses a span that the window cannot fill.
        return Volatility(self.memory + 1, self._rate, window_steps)


class VolatilitySpec(FilterSpec):
    """The decayed mean absolute deviation from the moving average, once the span is filled."""

    type: Literal["volatility"]
    span: Duration
    """The reach of the moving average and of the mean of deviations: two steps or more."""
    factor: float | None = Field(default=None, gt=0, le=1)
    """The weight of a deviation that is one step old."""
    half_life: Duration | None = None
    """In place of `factor`: the age at which the weight is one half."""

    @model_validator(mode="after")
    def _has_one_decay(self) -> Self:
        self.one_of("factor", "half_life")
        return self

    def build(self, timeline: Timeline) -> Filter:
        span = checked_memory(timeline.whole_steps(self.span, "span"), "span")
        if span < 2:
            raise ValueError("span is one step, so no count could deviate. Lengthen it.")
        return Volatility(span, decay_rate(self.factor, self.half_life, timeline.step))

    def describe(self) -> str:
        return f"volatility over {format_duration(self.span)}"
