"""What a person pays for being active in many windows."""

import math
from dataclasses import dataclass
from datetime import timedelta

from privconv_plugin.accounts.terms import Terms
from privconv_plugin.mechanisms.design import Design
from privconv_plugin.mechanisms.stream_noise import StreamNoise
from privconv_plugin.privacy.accounting import Cost, compose
from privconv_plugin.timeline import Timeline

_SPANS = {"day": timedelta(days=1), "week": timedelta(weeks=1), "month": timedelta(days=30)}


@dataclass(frozen=True)
class Horizon:
    """The guarantee for a unit that uses its whole bound in each of `windows` windows in a row."""

    span: str
    windows: int
    epsilon: float
    delta: float
    mu: float


def horizons(terms: Terms, timeline: Timeline, design: Design) -> list[Horizon]:
    """Independent noise composes as sqrt(windows); continued noise, as its taps allow."""
    counts = {span: math.ceil(length / timeline.window) for span, length in _SPANS.items()}
    spans = {"window": 1} | {span: count for span, count in counts.items() if count > 1}
    contribution = terms.unit.contribution
    growth = {
        channel: noise.growth(timeline, contribution, list(spans.values()))
        if isinstance(noise, StreamNoise)
        else list(map(contribution.independent_growth, spans.values()))
        for channel, noise in design.items()
    }
    selection, found = terms.costs.selection, []
    for position, (span, windows) in enumerate(spans.items()):
        costs = [
            Cost(noise.mu * growth[channel][position], noise=terms.noise)
            for channel, noise in design.items()
        ]
        delta = terms.budget.delta
        if selection:
            mu = selection.mu * contribution.independent_growth(windows)
            costs.append(Cost(mu, selection.delta * windows))
            delta += selection.delta * (windows - 1)
        cost = compose(costs)
        epsilon = terms.budget.epsilon if windows == 1 else cost.epsilon(delta)
        found.append(Horizon(span, windows, epsilon, min(delta, 1.0), cost.mu))
    return found
