"""A filter's true value, for made-up data and for a trusted operator. Nothing here is private."""

from collections.abc import Mapping, Sequence

import numpy as np

from privconv_plugin.arrays import Floats
from privconv_plugin.filters.channel import Inputs, noisy_average
from privconv_plugin.filters.linear import Series
from privconv_plugin.filters.statistic import Estimate, Pools, Statistic

# Stands for the FFT's rounding, so that a denominator of no events leaves its value out.
_ROUNDING_VARIANCE = np.array([[1e-12]])


def exact_values(
    statistic: Statistic,
    steps: range,
    counts: Floats,
    sums: Mapping[str, Floats] | None = None,
    groups: Sequence[Mapping[str, str]] = (),
) -> Floats:
    """Over a series that is `steps`, with NaN where it has no value. A quantile is interpolated.

    The arrays are those of `Inputs`. A filter that reads other groups needs each row's tags.
    """
    inputs = Inputs(
        counts, sums or {}, lambda span: noisy_average(counts, steps, steps.start, span)
    )
    values, outputs = np.full_like(counts, np.nan), statistic.parts[0].outputs(steps, steps.start)
    if not outputs:
        return values
    readings = []
    for part, channel in zip(statistic.parts, statistic.channels, strict=True):
        series = Series(channel.values(inputs), steps.start, steps.start)
        readings.append(Estimate(part.apply(series, steps), _ROUNDING_VARIANCE))
    pool = None
    if statistic.reads_other_groups:
        pools = Pools(statistic, len(outputs))
        pools.add(groups, readings[0])
        pool = pools.of(groups)
    columns = slice(outputs.start - steps.start, outputs.stop - steps.start)
    values[:, columns] = statistic.combine(readings, pool).values
    return values
