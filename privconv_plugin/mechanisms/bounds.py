"""What a convolution's error will be, and what to compare it with. Nothing here needs data."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from privconv_plugin.arrays import Floats, least_error, power_response
from privconv_plugin.mechanisms.arguments import checked_mu, checked_number, checked_whole
from privconv_plugin.mechanisms.one_shot import CircularForm, Mode
from privconv_plugin.mechanisms.partition import Allocation
from privconv_plugin.privacy.accounting import NoiseKind, affordable_mu
from privconv_plugin.privacy.budget import Budget

_LONGEST = 1 << 28


@dataclass(frozen=True)
class ErrorFigures:
    """Mean squared errors per output value."""

    expected: float
    """That of `private_convolve` with the same arguments."""
    input_perturbation: float
    """Independent noise of the same kind on each count, then the filter."""
    output_perturbation: float
    """The filter, then independent noise of the same kind on each output."""
    gaussian_bound: float
    """The least that unbiased Gaussian noise allows for the padded, circular convolution."""
    spectral_lower_bound: float
    """The paper's specLB. It omits the budget and an unknown constant: an order of magnitude."""


def error_figures(
    h: ArrayLike,
    length: int,
    budget: Budget,
    mode: Mode = "causal",
    noise: NoiseKind = "gaussian",
    allocation: Allocation = "optimal",
    *,
    sensitivity: float = 1.0,
) -> ErrorFigures:
    """The error of `private_convolve` on a series of `length` steps, beside its yardsticks."""
    length = checked_whole("length", length, _LONGEST)
    form = CircularForm.of(h, length, mode)
    power = power_response(form.taps, form.size)
    design = form.noise(power, budget, noise, allocation, sensitivity)
    unit = float(sensitivity) ** 2

    squares = form.taps**2
    uses = length - np.arange(len(squares)) if mode == "causal" else length
    on_inputs = _white_variance(np.ones(1), budget, noise)
    return ErrorFigures(
        expected=design.variance(power),
        input_perturbation=unit * on_inputs * float((squares * uses).sum()) / form.outputs,
        output_perturbation=unit * _white_variance(form.taps, budget, noise),
        gaussian_bound=unit * least_error(power, form.size) / affordable_mu(budget) ** 2,
        spectral_lower_bound=unit * _spectral_lower_bound(np.repeat(power, form.copies)),
    )


def compressibility_bound(
    c: float, p: float, length: int, budget: Budget, noise: NoiseKind = "gaussian"
) -> float:
    """An upper bound on the mean squared error of a circular convolution on `length` points.

    It holds for every h whose orthonormal Fourier coefficients, largest first, have
    |ĥᵢ|² ≤ c/(i + 1)^p, with p ≥ 2.
    """
    c, p = checked_number("c", c, 0, 1e200), checked_number("p", p, 2, 1e6)
    length = checked_whole("length", length, _LONGEST)
    variance = (2 if noise == "laplace" else 1) / checked_mu(budget, noise) ** 2
    series = min(1 + math.log(length), p / (p - 2) if p > 2 else math.inf)
    return variance * c * series**2 / length


def _white_variance(change: Floats, budget: Budget, noise: NoiseKind) -> float:
    """The variance of independent noise that hides `change`."""
    scale = float(np.linalg.norm(change)) / affordable_mu(budget, noise)
    if noise == "gaussian":
        return scale**2
    # The plain ε-DP Laplace mechanism is the fairer baseline where it needs less.
    return 2 * min(scale, float(np.abs(change).sum()) / budget.epsilon) ** 2


def _spectral_lower_bound(power: Floats) -> float:
    """max K²·ĥ²/(N·log₂²N), with ĥ the K-th largest of all N coefficients."""
    size = len(power)
    ranks = np.arange(1.0, size + 1)
    largest = float((ranks**2 * np.sort(power)[::-1] / size).max())
    return largest / (size * max(math.log2(size), 1) ** 2)
