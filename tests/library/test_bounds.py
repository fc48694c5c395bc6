import math

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from privconv_plugin import Budget, InputError, compressibility_bound, error_figures
from privconv_plugin.mechanisms.partition import partition_spectrum
from tests.support.oracles.dense_convolution import convolution_matrix

BUDGET = Budget(epsilon=1, delta=1e-6)
VARIANCE = 4.224679**2
LOG = math.log(1e6)

filters = st.lists(st.integers(-9, 9), min_size=2, max_size=24).filter(any)


def coefficients(h):
    """|ĥ|, largest first, from the dense unitary transform."""
    return np.sort(np.abs(scipy.linalg.dft(len(h), scale="sqrtn") @ h))[::-1]


@given(filters)
def test_laplace_noise_has_the_papers_error_and_gaussian_a_third_of_it(h):
    laplace = error_figures(h, len(h), BUDGET, "circular", "laplace").expected
    assert laplace == pytest.approx(4 * LOG * coefficients(h).sum() ** 2 / len(h), rel=1e-6)
    gaussian = error_figures(h, len(h), BUDGET, "circular").expected
    assert laplace / gaussian == pytest.approx(3.096, abs=1e-3)


@given(filters)
def test_the_gaussian_bound_is_the_nuclear_norms_and_is_reached(h):
    figures = error_figures(h, len(h), BUDGET, "circular")
    nuclear = np.linalg.norm(convolution_matrix(h, len(h), "circular"), "nuc")
    assert figures.gaussian_bound == pytest.approx(VARIANCE * (nuclear / len(h)) ** 2, rel=1e-5)
    assert 1 <= figures.expected / figures.gaussian_bound < 1 + 1e-6
    partition = error_figures(h, len(h), BUDGET, "circular", allocation="partition")
    assert partition.expected >= figures.gaussian_bound


@given(filters, st.integers(1, 30), st.sampled_from(["causal", "circular", "full"]))
def test_the_baselines_match_the_dense_matrix(h, length, mode):
    matrix = convolution_matrix(h, length, mode)
    by_row, by_column = (matrix**2).sum(axis=1).mean(), (matrix**2).sum(axis=0).max()
    gaussian = error_figures(h, length, BUDGET, mode, sensitivity=2)
    assert gaussian.input_perturbation == pytest.approx(4 * VARIANCE * by_row, rel=1e-5)
    assert gaussian.output_perturbation == pytest.approx(4 * VARIANCE * by_column, rel=1e-5)
    laplace = error_figures(h, length, BUDGET, mode, "laplace")
    assert laplace.input_perturbation == pytest.approx(2 * by_row)
    pure = 2 * np.abs(matrix).sum(axis=0).max() ** 2
    assert laplace.output_perturbation == pytest.approx(min(pure, 4 * LOG * by_column))


@given(filters)
def test_the_spectral_lower_bound_is_the_papers(h):
    size = len(h)
    terms = [(rank * value) ** 2 for rank, value in enumerate(coefficients(h), start=1)]
    found = error_figures(h, size, BUDGET, "circular").spectral_lower_bound
    assert found == pytest.approx(max(terms) / (size * math.log2(size) ** 2))


def test_a_single_step_has_finite_figures():
    figures = error_figures([2], 1, BUDGET)
    assert figures.expected == pytest.approx(4 * VARIANCE)
    assert figures.spectral_lower_bound == 4


@pytest.mark.parametrize(("length", "error"), [(2**6, 5.3), (2**10, 10.2), (2**14, 16.6)])
def test_a_running_sums_error_grows_as_the_squared_logarithm(length, error):
    found = error_figures(np.ones(length), length, BUDGET).expected / VARIANCE
    assert found == pytest.approx(error, abs=0.06)


def test_partition_gives_bands_of_doubling_size_a_variance_in_proportion():
    power = np.array([3.0, 9, 1, 8, 2, 7, 6, 5, 0, 4, 0.5])
    spectrum = partition_spectrum(power, np.ones(11, dtype=int))
    assert spectrum[np.argsort(-power)] == pytest.approx([1, 1, 2, 2, 4, 4, 4, 4, 3, 3, 3])


@pytest.mark.parametrize("exponent", [1, 3, 6, 9])
def test_partition_is_close_to_and_no_worse_than_the_appendix(exponent):
    size = 2**exponent
    h = 0.9 ** np.arange(size)
    squares = coefficients(h) ** 2
    bands = sum(squares[size >> k : size >> (k - 1)].sum() / 2**k for k in range(1, exponent + 1))
    appendix = 4 * (1 + exponent) * LOG * (squares[0] / size + bands)
    found = error_figures(h, size, BUDGET, "circular", "laplace", "partition").expected
    assert 0.9 * appendix <= found <= appendix * (1 + 1e-6)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
@pytest.mark.parametrize("p", [2, 2.01, 3, 6])
@pytest.mark.parametrize("c", [0.01, 100])
def test_the_compressibility_bound_holds_and_is_near_for_the_worst_filter(c, p, noise):
    size = 255
    # A frequency and its mirror image take two ranks, and both must obey the later one.
    magnitudes = np.sqrt(c / (2 * np.arange(size // 2 + 1) + 1.0) ** p)
    h = np.fft.irfft(magnitudes, size, norm="ortho")
    error = error_figures(h, size, BUDGET, "circular", noise).expected
    assert error <= compressibility_bound(c, p, size, BUDGET, noise) <= 2.1 * error


@pytest.mark.parametrize("length", [0, -1, 2.5, True, "8", 10**12, [1, 2]])
def test_a_bad_length_is_refused(length):
    with pytest.raises(InputError, match="length must be a whole number"):
        error_figures([1], length, BUDGET)


@pytest.mark.parametrize(("c", "p"), [(-1, 2), (math.nan, 2), (1, 1.9), (1, None), (10**400, 2)])
def test_bad_compressibility_is_refused(c, p):
    with pytest.raises(InputError, match=r"[cp] must be a number"):
        compressibility_bound(c, p, 8, BUDGET)
