"""Checks on what callers pass to the library. No message quotes a value of an array."""

import contextlib
from numbers import Integral, Real
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from privconv_plugin.arrays import Floats
from privconv_plugin.errors import InputError
from privconv_plugin.privacy.accounting import NoiseKind, affordable_mu
from privconv_plugin.privacy.budget import Budget


def check_choice(name: str, value: object, choices: object) -> None:
    """`choices` is a Literal type."""
    if not isinstance(value, str) or value not in get_args(choices):
        listed = ", ".join(map(repr, get_args(choices)))
        raise InputError(f"{name} must be one of {listed}, not {_shown(value)}.")


def checked_mu(budget: object, noise: NoiseKind) -> float:
    check_choice("noise", noise, NoiseKind)
    if not isinstance(budget, Budget):
        raise InputError(
            f"budget must be a Budget, not {_shown(budget)}.",
            "Pass, for example, Budget(epsilon=1, delta=1e-6).",
        )
    return affordable_mu(budget, noise)


def checked_whole(name: str, value: object, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {_shown(value)}.")
    return int(value)


def checked_number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            if low <= float(value) <= high:
                return float(value)
    raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {_shown(value)}.")


def checked_array(name: str, values: ArrayLike) -> Floats:
    """Finite real numbers along at least one axis."""
    try:
        array = np.asarray(values)
        numbers = array.astype(np.float64, copy=False) if _is_real(array) else None
    except (TypeError, ValueError, OverflowError):
        # NumPy's message may quote a value, so it must not become the context of ours.
        numbers = None
    if numbers is None:
        raise InputError(
            f"{name} must hold real numbers, in rows of equal length.",
            "Convert text and dates first, and fill in missing values.",
        )
    if numbers.ndim == 0 or numbers.size == 0:
        raise InputError(f"{name} must be a sequence of at least one number.")
    if np.ma.is_masked(values) or not np.isfinite(numbers).all():
        raise InputError(
            f"{name} holds a NaN, an infinity or a masked value.",
            "Replace them by a rule that does not depend on the data, such as by zero.",
        )
    return numbers


def _is_real(array: np.ndarray) -> bool:
    if array.dtype.kind == "O":
        return not any(isinstance(item, str | bytes | complex) for item in array.flat)
    return array.dtype.kind in "biuf"


def _shown(value: object) -> str:
    # An array in the wrong position may be the private one.
    is_plain = value is None or isinstance(value, str | int | float)
    return repr(value) if is_plain else f"a value of type {type(value).__name__}"
