"""The verified inverse of a noise filter, from which sensitivity follows.

Releasing x + g∗z is releasing r∗x + z, where r is the causal inverse of g. So the sensitivity is
the norm of r, which is finite only if g is minimum-phase. That is never assumed. For any finite r̃,
let e = 1 − g∗r̃. If ‖e‖₁ < 1 then r = r̃∗(1 + e + e∗e + …), so that g is minimum-phase and
‖r∗Δ‖₂ ≤ ‖r̃∗Δ‖₂ / (1 − ‖e‖₁) for every Δ.
"""

import numpy as np

from privconv_plugin.arrays import Floats, convolve
from privconv_plugin.errors import RefusalError

_TOLERANCE = 1e-5
_ROUND_UP = 1e-9
_LONGEST_INVERSE = 1 << 24
_DIVERGED = 1e12


class NotMinimumPhaseError(RefusalError):
    """A noise filter has no stable inverse, so its noise would not protect anything."""


def whitening_taps(noise_taps: Floats, horizon: int | None = None) -> Floats:
    """r̃ / (1 − ‖e‖₁). With a `horizon`, the noise restarts after that many steps."""
    longest = min(_LONGEST_INVERSE, max(1 << 16, 256 * len(noise_taps)))
    inverse = 1 / noise_taps[:1] if noise_taps[0] else np.array([np.inf])
    while np.abs(inverse).max() < _DIVERGED and len(inverse) <= longest:
        residual = -convolve(inverse, noise_taps)[:horizon]
        residual[0] += 1
        slack = float(np.abs(residual).sum())
        if slack < _TOLERANCE:
            return inverse[:horizon] / (1 - slack - _ROUND_UP)
        # Newton's step for a power series doubles the number of correct terms.
        length = 2 * len(inverse)
        correction = convolve(inverse, residual[:length])[:length]
        inverse = np.pad(inverse, (0, len(inverse)))
        inverse[: len(correction)] += correction
    raise NotMinimumPhaseError(
        "The noise filter is not minimum-phase, so it would give no privacy.",
        "Nothing was released. Please report the filters' settings as a bug.",
    )


def autocorrelation(taps: Floats) -> Floats:
    """From lag 0."""
    return convolve(taps, taps[::-1], len(taps) - 1)
