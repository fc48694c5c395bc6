"""Each filter's response beside the spectrum of the noise that it reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from privconv_plugin.arrays import Floats, frequency_mean, power_response
from privconv_plugin.filters.statistic import Statistic
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.design import ChannelNoise, Design
from privconv_plugin.mechanisms.shaping import fft_size

_BANDS = 160


@dataclass(frozen=True)
class Spectrum:
    """Amplitudes by period, in seconds and rising."""

    periods: Floats
    response: Floats
    """As a share of its peak."""
    noise: Floats
    """As a multiple of white noise that has the same sensitivity."""


def spectra(
    filters: Mapping[str, Statistic], design: Design, step: timedelta
) -> dict[str, Spectrum]:
    memory = max((filter_.memory for filter_ in filters.values()), default=0)
    size = fft_size(memory // 4)
    # Powers are averaged over bands, as a window sum's has more ripples than a chart has pixels.
    lowest = max(1, size // (4 * max(memory, 64)))
    edges = np.unique(np.geomspace(lowest, size // 2 + 1, _BANDS).round().astype(int))

    def in_bands(power: Floats) -> Floats:
        means: Floats = np.add.reduceat(power, edges[:-1]) / np.diff(edges)
        return means[::-1]

    periods = step.total_seconds() * size / in_bands(np.arange(size // 2 + 1.0))
    noises = {
        channel: in_bands(1 / _relative_power(noise, size)) ** -0.5
        for channel, noise in design.items()
    }
    found = {}
    for name, filter_ in filters.items():
        part = filter_.parts[0]
        power = np.maximum(part.demands(size)[0].power, 0)
        response = np.sqrt(in_bands(power) / power.max())
        found[name] = Spectrum(periods, response, noises[part.channel])
    return found


def _relative_power(noise: ChannelNoise, size: int) -> Floats:
    """On the frequencies of a real FFT of `size` points, scaled so that mean(1/S) = 1."""
    if isinstance(noise, CircularNoise):
        power = noise.spectrum * frequency_mean(1 / noise.spectrum, noise.size)
        return np.asarray(np.interp(np.fft.rfftfreq(size), np.fft.rfftfreq(noise.size), power))
    power = power_response(noise.taps, size)
    return power * frequency_mean(1 / power, size)
