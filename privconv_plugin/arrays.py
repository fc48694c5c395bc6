"""Array types and the convolution that filters and mechanisms share."""

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Booleans = NDArray[np.bool_]

_FFT_VALUES = 1 << 21


def convolve(series: Floats, taps: Floats, start: int = 0, stop: int | None = None) -> Floats:
    """Columns `start:stop` of the full convolution along the last axis."""
    full = series.shape[-1] + len(taps) - 1
    stop = full if stop is None else stop
    if len(taps) == 1:
        scaled: Floats = series[..., start:stop] * taps[0]
        return scaled
    # Wrap-around may land on the columns before `start`, which are dropped.
    size = scipy.fft.next_fast_len(max(stop, full - start, 1), real=True)
    response = scipy.fft.rfft(taps, size)
    rows = series.reshape(-1, series.shape[-1])
    result = np.empty((len(rows), stop - start))
    chunk = max(1, _FFT_VALUES // size)
    for row in range(0, len(rows), chunk):
        spectrum = scipy.fft.rfft(rows[row : row + chunk], size)
        spectrum *= response
        result[row : row + chunk] = scipy.fft.irfft(spectrum, size)[:, start:stop]
    return result.reshape(*series.shape[:-1], stop - start)


def power_response(taps: Floats, size: int) -> Floats:
    """|H(ω)|² at the frequencies of a real FFT of `size` points, for taps of any length."""
    return np.abs(scipy.fft.rfft(_folded(taps, size))) ** 2


def power_of_autocorrelation(lags: Floats, size: int) -> Floats:
    """The same, from the taps' autocorrelation from lag 0. A mean of several is one too."""
    return 2 * scipy.fft.rfft(_folded(lags, size)).real - float(lags[0])


def _folded(values: Floats, size: int) -> Floats:
    folded: Floats = np.pad(values, (0, -len(values) % size)).reshape(-1, size).sum(axis=0)
    return folded


def frequency_mean(spectrum: Floats, size: int) -> float:
    """The mean over all `size` frequencies, given those of a real FFT."""
    unpaired = spectrum[0] + (spectrum[-1] if size % 2 == 0 else 0.0)
    return float((2 * spectrum.sum() - unpaired) / size)


def least_error(power: Floats, size: int) -> float:
    """mean(|H|)²: the least mean squared error at μ = 1 of any unbiased Gaussian mechanism."""
    return frequency_mean(np.sqrt(np.maximum(power, 0)), size) ** 2
