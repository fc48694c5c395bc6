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
"""From residuals (trials × groups × rows × steps) to the ratio (trials × groups × parts)."""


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
    weights = np.linalg.solve(covariance, change.reshape(-1, len(steps)).T).T.reshape(change.shape)
    return lambda residuals: np.einsum("tgrs,grs->tg", residuals, weights)[..., None]


def in_scales(noise: CircularNoise, series: Floats) -> Floats:
    """The coefficients of the cosines and then of the sines, each over its noise's scale."""
    frequencies = np.arange(len(noise.scales))
    paired = (frequencies > 0) & (2 * frequencies < noise.size)
    scaling = np.where(paired, math.sqrt(2), 1.0) / noise.scales
    transform = scipy.fft.rfft(series, norm="ortho") * scaling
    return np.stack([transform.real, transform.imag], axis=-1)


def circular_ratio(noise: CircularNoise, change: Floats) -> Ratio:
    """In two parts, for the cosines and for the sines."""
    shift = in_scales(noise, change)

    def ratio(residuals: Floats) -> Floats:
        seen = in_scales(noise, residuals)
        terms = np.abs(seen) - np.abs(seen - shift) if noise.kind == "laplace" else seen * shift
        parts: Floats = np.einsum("tgrfp->tgp", terms)
        return parts

    return ratio
