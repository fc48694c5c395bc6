"""Each filter's error once the stream is under way, beside the best possible and white noise."""

import math
from dataclasses import dataclass

import numpy as np

from privconv_plugin.accounts.terms import Terms, most_steps
from privconv_plugin.arrays import Floats
from privconv_plugin.filters.base import Filter, FilterSpec
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.covariance import CircularCovariance, StreamCovariance, Stretch
from privconv_plugin.mechanisms.design import ChannelNoise, Design
from privconv_plugin.mechanisms.shaping import fft_size
from privconv_plugin.mechanisms.stream_noise import StreamNoise
from privconv_plugin.privacy.accounting import affordable_mu
from privconv_plugin.privacy.budget import Budget
from privconv_plugin.timeline import Timeline


@dataclass(frozen=True)
class ExpectedError:
    """Standard errors. `bound` and `white` give this filter alone all that the series may spend."""

    name: str
    description: str
    stderr: float
    bound_stderr: float
    white_stderr: float
    newest_stderr: float | None
    """For a filter that revises its points: the error of the newest."""
    newest_white_stderr: float | None


def white_noise_scale(terms: Terms, timeline: Timeline) -> float:
    """The standard deviation of independent Gaussian noise on each count, at the same cost."""
    costs = terms.costs
    gaussian = affordable_mu(Budget(terms.budget.epsilon, terms.budget.delta - costs.total.delta))
    sensitivity = terms.unit.contribution.sensitivity(np.ones(1), most_steps(timeline))
    return sensitivity / (gaussian * costs.series.mu / costs.total.mu)


def _steady_variance(filter_: Filter, noise: StreamNoise, timeline: Timeline) -> Floats:
    """Over one period of the filter, long after the start."""
    period = filter_.restart or timeline.step
    number = timeline.period_of(period, 2 * filter_.memory + len(noise.taps)) + 1
    steps = range(timeline.period_start(period, number), timeline.period_start(period, number + 1))
    stretches = noise.stretches(timeline, range(steps.stop))
    covariance = StreamCovariance([Stretch(part, noise.taps * noise.scale) for part in stretches])
    return filter_.variance(covariance, steps, 0)


def _stderr(filter_: Filter, noise: ChannelNoise, timeline: Timeline) -> tuple[float, float | None]:
    if isinstance(noise, CircularNoise):
        window = timeline.steps_of(range(1))
        variance = filter_.variance(CircularCovariance(noise, window), window, 0)
        typical = variance.mean() if len(variance) else 0.0
    else:
        variance = _steady_variance(filter_, noise, timeline)
        typical = variance[0] if filter_.unsettled else variance.mean()
    return math.sqrt(typical), math.sqrt(max(variance[-1], 0)) if filter_.unsettled else None


def expected_error(
    terms: Terms, timeline: Timeline, spec: FilterSpec, design: Design
) -> ExpectedError:
    scale = white_noise_scale(terms, timeline)
    filter_ = terms.build(spec, timeline)
    noise = design[filter_.channel]
    white: ChannelNoise = StreamNoise(np.ones(1), scale, noise.grid, noise.mu)
    size = fft_size(filter_.memory // 2)
    if isinstance(noise, CircularNoise):
        size, steps = noise.size, len(timeline.steps_of(range(1)))
        white = CircularNoise(
            np.full(steps // 2 + 1, scale), steps, "gaussian", noise.grid, noise.mu
        )
    stderr, newest = _stderr(filter_, noise, timeline)
    white_stderr, newest_white = _stderr(filter_, white, timeline)
    bound = scale * math.sqrt(filter_.least_error(size))
    return ExpectedError(
        spec.name, spec.describe(), stderr, bound, white_stderr, newest, newest_white
    )
