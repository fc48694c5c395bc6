"""How each filter is shown: its words, its digits, and whether its groups add up."""

import math
from dataclasses import dataclass

from privconv_plugin.accounts.terms import Terms
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.dashboards.trust import BAND_WIDTH, caveat, unsettled_steps
from privconv_plugin.filters.base import FilterSpec, LinearSpec
from privconv_plugin.mechanisms.shaping import fft_size
from privconv_plugin.operations.expected_error import white_noise_scale

VALUE, MARGIN = "{value}", f"{BAND_WIDTH} * {{stderr}}"
LOW, HIGH = f"{VALUE} - {MARGIN}", f"{VALUE} + {MARGIN}"


@dataclass(frozen=True)
class Curve:
    spec: FilterSpec
    caveat: str
    unsettled: int
    lag: int
    """How many steps before the released end its newest settled point lies."""
    decimals: int | None
    """Enough for two digits of the band. None leaves it to Grafana, which shows three or more."""

    @classmethod
    def of(cls, config: StreamConfig, spec: FilterSpec) -> "Curve":
        first = config.filter_context.build(spec.name).parts[0]
        far = first.memory + 1
        unsettled = unsettled_steps(config, spec)
        lag = unsettled + far + 1 - first.outputs(range(far, far + 1), 0).stop
        decimals = None
        # Many of Grafana's units count in thousands, where fixed decimals would mislead.
        if isinstance(spec, LinearSpec) and spec.unit is None:
            scale = white_noise_scale(Terms.of(config), config.timeline)
            margin = BAND_WIDTH * scale * math.sqrt(first.least_error(fft_size(first.memory // 2)))
            decimals = min(max(1 - math.floor(math.log10(max(margin, 1e-9))), 0), 6)
        return cls(spec, caveat(config, spec), unsettled, lag, decimals)

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def label(self) -> str:
        return self.spec.title or self.name

    @property
    def title(self) -> str:
        title = self.spec.title or f"{self.name}: {self.spec.describe()}"
        return title + " (denoised)" * (self.spec.denoise and "denoised" not in title.lower())

    @property
    def unit(self) -> str:
        """By default, every digit before the point: `short` would hide those that differ."""
        return self.spec.unit or ("none" if self.decimals is None else "locale")

    @property
    def adds_up(self) -> bool:
        """Denoised groups err alike, towards their usual level, so their sum has no known band."""
        return isinstance(self.spec, LinearSpec) and not self.spec.denoise
