"""Where in frequency the noise should go. Spectra are on the frequencies of a real FFT."""

from collections.abc import Iterable

import numpy as np

from privconv_plugin.arrays import Floats, frequency_mean, least_error

FLOOR = 1e-7
"""The least response, as a share of the mean, that noise is allocated for. It costs as much."""


def combined_power(demands: Iterable[tuple[Floats, float]], size: int) -> Floats:
    """Σ wₖ·Pₖ over (Pₖ, weight) pairs, with each error measured against its own least error."""
    total = np.zeros(size // 2 + 1)
    for power, weight in demands:
        if least := least_error(power, size):
            total += weight / least * np.maximum(power, 0)
    return total


def noise_spectrum(power: Floats, size: int, floor: float = FLOOR) -> Floats:
    """S ∝ 1/|H|, scaled so that mean(1/S) = 1, which is a sensitivity of 1.

    In floating point no response is exactly zero, so no frequency goes without noise or gets an
    infinite amount.
    """
    response = np.sqrt(np.maximum(power, 0))
    mean = frequency_mean(response, size)
    response = np.hypot(response / mean, floor) if mean else np.ones_like(response)
    return frequency_mean(response, size) / response
