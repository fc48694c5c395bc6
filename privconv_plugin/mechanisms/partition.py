"""The paper's SpectralPartition: equal budget for bands of coefficients that double in size."""

from typing import Literal

import numpy as np

from privconv_plugin.arrays import Floats, Ints

Allocation = Literal["optimal", "partition"]


def partition_spectrum(power: Floats, copies: Ints) -> Floats:
    """The relative noise variance of each entry, which stands for `copies` real coefficients.

    Coefficients are ranked by `power`. The bands are rank 0, rank 1, ranks 2 to 3, 4 to 7 and so
    on, and the last may be short. An equal share for each makes the variance proportional to the
    band's size. A cosine and its sine must have one scale, so they pool their shares.
    """
    order = np.argsort(-power, kind="stable")
    entry_at_rank = np.repeat(order, copies[order])
    band = np.frexp(np.arange(len(entry_at_rank)))[1]
    shares = np.bincount(entry_at_rank, weights=1 / np.bincount(band)[band])
    return copies / shares
