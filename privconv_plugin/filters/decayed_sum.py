"""Sums in which older steps count for less, or not at all."""

import math
from datetime import timedelta
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from privconv_plugin.durations import Duration, format_duration
from privconv_plugin.filters.base import LinearSpec, checked_memory
from privconv_plugin.filters.kernel import Kernel
from privconv_plugin.timeline import Timeline

# Steps that weigh under a billionth are left out, so a run's cost does not grow with age.
_HALF_LIVES_KEPT = 30
_KEYS = {
    "exponential": {"half_life", "factor", "span"},
    "window": {"span"},
    "polynomial": {"exponent", "span"},
}


def decay_rate(factor: float | None, half_life: timedelta | None, step: timedelta) -> float:
    """By how much the logarithm of the weight falls per step."""
    if factor is not None:
        return -math.log(factor)
    if not half_life:
        raise ValueError("half_life is zero. Give a length of time, such as 1h.")
    return math.log(2) * (step / half_life)


class DecayedSumSpec(LinearSpec):
    """A sum of the counts so far, weighted by age."""

    type: Literal["decayed_sum"]
    decay: Literal["exponential", "window", "polynomial"]
    """The weight at an age of i steps: `factor^i`, 1, or `(i + 1)^-exponent`."""
    half_life: Duration | None = None
    """Exponential decay: the age at which the weight is one half."""
    factor: float | None = Field(default=None, gt=0, lt=1)
    """Exponential decay, in place of `half_life`: the weight at an age of one step."""
    exponent: float | None = Field(default=None, gt=0, le=100)
    """Polynomial decay: how fast the weight falls."""
    span: Duration | None = None
    """How far back the sum reaches. Exponential decay needs none."""

    @model_validator(mode="after")
    def _keys_fit_the_decay(self) -> Self:
        for key in ("half_life", "factor", "exponent", "span"):
            given = getattr(self, key) is not None
            if given and key not in _KEYS[self.decay]:
                raise ValueError(f"{key} does not apply to {self.decay} decay. Remove it.")
            if not given and key in _KEYS[self.decay] and self.decay != "exponential":
                raise ValueError(f"{self.decay} decay needs {key}. Add it.")
        if self.decay == "exponential":
            self.one_of("half_life", "factor")
        return self

    def build(self, timeline: Timeline) -> Kernel:
        span = math.inf if self.span is None else timeline.whole_steps(self.span, "span")
        if self.decay != "exponential":
            exponent = self.exponent or 0.0
            return Kernel(checked_memory(span, "span"), lambda age: (age + 1) ** -exponent)
        rate = decay_rate(self.factor, self.half_life, timeline.step)
        length = min(span, math.ceil(_HALF_LIVES_KEPT * math.log(2) / rate))
        key = "half_life" if self.factor is None else "factor"
        return Kernel(checked_memory(length, key), lambda age: np.exp(-rate * age))

    def describe(self) -> str:
        reach = f" over {format_duration(self.span)}" if self.span else ""
        if self.half_life:
            return f"exponential sum{reach}, half-life {format_duration(self.half_life)}"
        if self.factor:
            return f"exponential sum{reach}, factor {self.factor:g}"
        if self.exponent:
            return f"polynomial sum{reach}, exponent {self.exponent:g}"
        return f"sum{reach}"
