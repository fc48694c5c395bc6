"""Dropping digits that say nothing, which also hides how a machine rounds."""

import numpy as np

from privconv_plugin.arrays import Floats

_MOST_DECIMALS = 18


def _scale(stderr: Floats, digits: int) -> Floats:
    """The power of ten that brings `digits` significant digits of `stderr` before the point."""
    leading = np.floor(np.log10(np.maximum(stderr, 1e-300)))
    scale: Floats = 10.0 ** np.clip(digits - 1 - leading, 0, _MOST_DECIMALS)
    return scale


def round_stderr(variance: Floats, digits: int = 7) -> Floats:
    stderr = np.sqrt(np.maximum(variance, 0))
    scale = _scale(stderr, digits)
    return np.rint(stderr * scale) / scale


def round_values(values: Floats, stderr: Floats) -> Floats:
    """To a thousandth of each column's standard error, or finer."""
    scale = _scale(stderr, 4)
    return np.rint(values * scale) / scale + 0.0  # Adding zero turns -0.0 into 0.0.
