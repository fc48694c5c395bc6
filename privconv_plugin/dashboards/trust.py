"""What Grafana and the report both say about how far to trust a line."""

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.filters.base import DENOISING_CAVEAT, FilterSpec

BAND_WIDTH = 1.96
"""Standard errors on each side of a value in its 95% band.

Where points are averaged, so are their standard errors. Their noise is correlated, so it need not
shrink as 1/√n, but the deviation of a mean never exceeds the mean of the deviations.
"""


def unsettled_steps(config: StreamConfig, spec: FilterSpec) -> int:
    """How many of a filter's newest points later windows will revise."""
    return config.filter_context.build(spec.name).unsettled if config.mechanism == "stream" else 0


def caveat(config: StreamConfig, spec: FilterSpec) -> str:
    """What the band leaves unsaid about this filter, if anything."""
    own = DENOISING_CAVEAT if spec.denoise else spec.caveat
    if steps := unsettled_steps(config, spec):
        own += f" The newest {steps:,} points, shaded, are provisional: later windows revise them."
    return own.strip()
