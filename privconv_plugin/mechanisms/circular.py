"""The paper's noise: independent on each Fourier coefficient of a finite series.

The coefficients are those of the real orthonormal basis of cosines and sines, so no direction is
left without noise. The cosine and the sine of a frequency share one scale b. A change of 1 at any
step then has a whitened norm of sqrt(mean(1/b²)), because cos² + sin² = 1.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from privconv_plugin.arrays import Floats, frequency_mean
from privconv_plugin.privacy.accounting import NoiseKind
from privconv_plugin.privacy.contribution import Contribution
from privconv_plugin.privacy.grid import grid_for
from privconv_plugin.privacy.randomness import Seed
from privconv_plugin.timeline import Timeline

_ROUND_UP = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class CircularNoise:
    """Noise on `size` points, with one scale for each frequency of their real FFT."""

    scales: Floats
    size: int
    kind: NoiseKind
    grid: float
    mu: float

    @classmethod
    def calibrated(
        cls,
        spectrum: Floats,
        size: int,
        mu: float,
        kind: NoiseKind = "gaussian",
        contribution: Contribution | None = None,
    ) -> "CircularNoise":
        """Noise in proportion to `spectrum`, of which a release costs `mu`."""
        autocorrelation = scipy.fft.irfft(1 / spectrum, size)
        sensitivity = (contribution or Contribution()).sensitivity(autocorrelation, size)
        scales = np.sqrt(spectrum) * (sensitivity * _ROUND_UP / mu)
        return cls(scales, size, kind, grid_for(float(scales.min())), mu)

    @property
    def spectrum(self) -> Floats:
        """The variance at each frequency."""
        return self.scales**2 * (2 if self.kind == "laplace" else 1)

    def pair_costs(self, timeline: Timeline) -> Floats:
        """By lag within a series, the most that two changes of 1 add to μ² through one another."""
        return np.abs(scipy.fft.irfft(1 / self.scales**2, self.size))

    def variance(self, power: Floats) -> float:
        """The variance after a circular filter with the squared response `power`."""
        return frequency_mean(power * self.spectrum, self.size)

    def draw(self, seed: Seed, channel: str, rows: range) -> Floats:
        """Independent noise for each of `rows`. A row's noise depends on its number alone."""
        sample = seed.laplace if self.kind == "laplace" else seed.normal
        draws = sample(channel, len(rows) * self.size, rows.start * self.size)
        draws = draws.reshape(len(rows), self.size)
        cosines, sines = self.size // 2 + 1, (self.size - 1) // 2
        coefficients = draws[:, :cosines].astype(np.complex128)
        coefficients[:, 1 : sines + 1] += 1j * draws[:, cosines:]
        coefficients[:, 1 : sines + 1] /= math.sqrt(2)
        return scipy.fft.irfft(coefficients * self.scales, self.size, norm="ortho")
