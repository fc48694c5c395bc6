"""True series beside the private ones, which only the demo and a preview have."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from privconv_plugin.arrays import Floats


@dataclass(frozen=True, repr=False)
class Comparison:
    """What to draw beside one filter's lines, in the same shape."""

    truth: Floats
    rival: Floats | None
    verdicts: Sequence[str]
    """One for each group."""


@dataclass(frozen=True)
class Framing:
    """What a page says of the data on it. The defaults are a report's."""

    alarm: str = ""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    verb: str = "released"
    published: str = "published"
    truth: str = "true, which is never published"
    rival: str = ""


def root_mean_square(values: Floats, axis: int | None = None) -> Floats:
    """Over the values that are not NaN. It is NaN where there are none."""
    count = np.count_nonzero(~np.isnan(values), axis=axis)
    return np.asarray(np.sqrt(np.nansum(values**2, axis) / np.where(count, count, np.nan)))
