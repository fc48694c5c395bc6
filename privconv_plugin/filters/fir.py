"""Filters given by their taps."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from privconv_plugin.filters.base import LinearSpec
from privconv_plugin.filters.kernel import Kernel
from privconv_plugin.filters.linear import Filter
from privconv_plugin.timeline import Timeline


class FirSpec(LinearSpec):
    """A convolution with your own taps."""

    type: Literal["fir"]
    taps: tuple[float, ...] = Field(min_length=1, max_length=100_000)
    """The weight of the current step, then of the one before, and so on."""

    @model_validator(mode="after")
    def _taps_have_a_usable_size(self) -> Self:
        if not 1e-12 <= max(map(abs, self.taps)) <= 1e12:
            raise ValueError("The largest tap must be from 1e-12 to 1e12 in size. Rescale taps.")
        return self

    def build(self, timeline: Timeline) -> Filter:
        return Kernel(len(self.taps), lambda _: np.array(self.taps))

    def describe(self) -> str:
        return f"FIR filter of {len(self.taps)} taps"


class CountsSpec(LinearSpec):
    """The noisy count of each step."""

    type: Literal["counts"]

    def build(self, timeline: Timeline) -> Filter:
        return Kernel(1, np.ones_like)

    def describe(self) -> str:
        return "count per step"
