"""The log-likelihood ratio of a change to the counts, if the noise is what its design states.

It is worked out here from dense matrices and the plain transform, apart from the code under audit.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from privconv_plugin.arrays import Floats
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.stream_noise import StreamNoise
from privconv_plugin.timeline import Timeline

Ratio = Callable[[Floats], Floats]
"""From residuals (trials × groups × steps) to parts of the ratio (trials × groups × parts)."""


def stream_ratio(noise: StreamNoise, timeline: Timeline, steps: range, change: Floats) -> Ratio:
    """For noise that begins with `steps`. It assumes nothing of the taps' phase."""
    taps = noise.scale * np.pad(noise.taps, (0, len(steps)))
    shaping = scipy.linalg.block_diag(
        *(
            np.tril(scipy.linalg.toeplitz(taps[: len(stretch)]))
            for stretch in noise.stretches(timeline, steps)
        )
    )
    covariance = shaping @ shaping.T + noise.grid**2 / 12 * np.eye(len(steps))
    weights = np.linalg.solve(covariance, change.T).T
    return lambda residuals: np.einsum("tgs,gs->tg", residuals, weights)[..., None]


def circular_ratio(noise: CircularNoise, change: Floats) -> Ratio:
    """In two parts, for the cosines and for the sines."""
    frequencies = np.arange(len(noise.scales))
    paired = (frequencies > 0) & (2 * frequencies < noise.size)
    scaling = np.where(paired, math.sqrt(2), 1.0) / noise.scales

    def coefficients(series: Floats) -> tuple[Floats, Floats]:
        transform = scipy.fft.rfft(series, norm="ortho") * scaling
        return transform.real, transform.imag

    def part(seen: Floats, shift: Floats) -> Floats:
        terms = np.abs(seen) - np.abs(seen - shift) if noise.kind == "laplace" else seen * shift
        total: Floats = terms.sum(axis=-1)
        return total

    shifts = coefficients(change)
    return lambda residuals: np.stack(list(map(part, coefficients(residuals), shifts)), axis=-1)
