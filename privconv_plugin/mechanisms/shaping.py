"""Causal taps that give white noise a wanted spectrum."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy

from privconv_plugin.arrays import Floats, frequency_mean, least_error, power_response
from privconv_plugin.mechanisms.allocation import noise_spectrum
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
    # Smooth responses need few taps, which a coarse grid finds quickly.
    size = fft_size(memory // 16)
    candidates, close_enough = _cuts(power_at(size), size, min(size // 16, max(256, memory)))
    if not close_enough:
        size = fft_size(memory)
        most = min(_MOST_TAPS, max(1024, _TAPS_PER_STEP_OF_MEMORY * memory))
        candidates, _ = _cuts(power_at(size), size, most)
    for taps in candidates:
        with contextlib.suppress(NotMinimumPhaseError):
            whitening_taps(taps)
            return taps
    return np.ones(1)


def _cuts(power: Floats, size: int, most: int) -> tuple[list[Floats], bool]:
    """Ever longer cuts of the ideal taps, best first, and whether the best is close enough."""
    goal = _CLOSE_ENOUGH * least_error(power, size)
    factors = [
        minimum_phase_factor(noise_spectrum(power, size, floor), size)[:most].copy()
        for floor in _FLOORS
    ]

    def error(taps: Floats) -> float:
        spectrum = np.maximum(power_response(taps, size), 1e-300)
        return frequency_mean(power * spectrum, size) * frequency_mean(1 / spectrum, size)

    cuts = [(error(factors[0][:1]), factors[0][:1])]
    for count in (most >> halvings for halvings in reversed(range(5))):
        if min(found for found, _ in cuts) <= goal:
            break
        cuts += [(error(factor[:count]), factor[:count]) for factor in factors]
    cuts.sort(key=lambda cut: cut[0])
    return [taps for _, taps in cuts], cuts[0][0] <= goal


def square_root_taps(length: int) -> Floats:
    """sqrt(1 − z): the noise filter that splits a running sum evenly with its inverse."""
    return np.cumprod(np.append(1.0, 1 - 1.5 / np.arange(1, length)))
