"""Causal taps that give white noise a wanted spectrum."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy

from privconv_plugin.arrays import Floats, frequency_mean, power_response
from privconv_plugin.mechanisms.allocation import least_error, noise_spectrum
from privconv_plugin.mechanisms.whitening import NotMinimumPhaseError, whitening_taps

# Every tap costs a draw per group in every run, so stop once this close to the least error.
_CLOSE_ENOUGH = 1.004
_MOST_TAPS = 1 << 18
_TAPS_PER_STEP_OF_MEMORY = 32
# Few taps cannot follow a narrow zero of the response, and do better with it filled in.
_FLOORS = (1e-3, 0.01, 0.03, 0.1, 0.3)


def fft_size(memory: int) -> int:
    """Enough frequencies to resolve a filter with this memory."""
    return min(1 << 23, max(1 << 14, 1 << math.ceil(math.log2(64 * (memory + 1)))))


def minimum_phase_factor(spectrum: Floats, size: int) -> Floats:
    """The causal g with a causal inverse and |G|² = `spectrum`, by the folded cepstrum."""
    cepstrum = scipy.fft.irfft(np.log(spectrum), size)[: size // 2]
    cepstrum[0] /= 2
    return scipy.fft.irfft(np.exp(scipy.fft.rfft(cepstrum, size)), size)


def shape_noise(power_at: Callable[[int], Floats], memory: int) -> Floats:
    """Verified minimum-phase taps that nearly minimise the error under a squared response."""
    size = fft_size(memory)
    power = power_at(size)
    goal = _CLOSE_ENOUGH * least_error(power, size)
    most = min(_MOST_TAPS, max(1024, _TAPS_PER_STEP_OF_MEMORY * memory), size // 2)
    factors = [
        minimum_phase_factor(noise_spectrum(power, size, floor), size)[:most].copy()
        for floor in _FLOORS
    ]

    def error(taps: Floats) -> float:
        spectrum = np.maximum(power_response(taps, size), 1e-300)
        return frequency_mean(power * spectrum, size) * frequency_mean(1 / spectrum, size)

    white = np.ones(1)
    candidates = [(error(white), white)]
    count = 1
    while min(found for found, _ in candidates) > goal and count < most:
        count = min(most, max(2 * count, memory // 64))
        candidates += [(error(factor[:count]), factor[:count]) for factor in factors]
    for _, taps in sorted(candidates, key=lambda candidate: candidate[0]):
        with contextlib.suppress(NotMinimumPhaseError):
            whitening_taps(taps)
            return taps
    return white


def square_root_taps(length: int) -> Floats:
    """sqrt(1 − z): the noise filter that splits a running sum evenly with its inverse."""
    return np.cumprod(np.append(1.0, 1 - 1.5 / np.arange(1, length)))
