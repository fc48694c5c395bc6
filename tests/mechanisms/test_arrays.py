import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from privconv_plugin import arrays

lengths = st.integers(1, 40)


@given(lengths, lengths, st.data())
def test_convolve_gives_any_columns_of_numpys_convolution(length, count, data):
    random = np.random.default_rng([length, count])
    series, taps = random.normal(size=(3, length)), random.normal(size=count)
    full = np.array([np.convolve(row, taps) for row in series])
    stop = data.draw(st.integers(0, full.shape[1]))
    start = data.draw(st.integers(0, stop))
    np.testing.assert_allclose(
        arrays.convolve(series, taps, start, stop), full[:, start:stop], atol=1e-12
    )


@given(lengths, lengths)
def test_power_is_the_squared_response_even_when_the_taps_outnumber_the_frequencies(size, count):
    taps = np.random.default_rng(count).normal(size=count)
    power = np.abs(np.polyval(taps, np.exp(2j * np.pi * np.arange(size) / size))) ** 2
    half, lags = power[: size // 2 + 1], np.correlate(taps, taps, "full")[count - 1 :]
    np.testing.assert_allclose(arrays.power_response(taps, size), half, atol=1e-9)
    np.testing.assert_allclose(arrays.power_of_autocorrelation(lags, size), half, atol=1e-9)
    assert arrays.frequency_mean(half, size) == pytest.approx(power.mean())
