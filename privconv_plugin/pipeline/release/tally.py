"""From a source's records to the counts that noise is added to."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from privconv_plugin.arrays import Floats
from privconv_plugin.config.stream import Group, StreamConfig
from privconv_plugin.pipeline.release.groups import GroupIndex
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.stores.base import Source


@dataclass(frozen=True)
class RawCounts:
    """Counts before noise: a row for each group and a column for each step."""

    groups: list[Group]
    first_windows: list[int]
    values: Floats = field(repr=False)


def read_counts(
    config: StreamConfig,
    source: Source,
    windows: range,
    known: Sequence[Group],
    selection: Cost | None,
) -> RawCounts:
    if config.protect.person or config.source.clip or config.source.discovers:
        raise NotImplementedError
    steps = config.timeline.steps_of(windows)
    rows = GroupIndex(config, known).label(source.read_totals(config.timeline.step_edges(steps)))
    values = np.zeros((len(known), len(steps)))
    totals = np.nan_to_num(rows["total"].to_numpy(), posinf=0, neginf=0)
    np.add.at(values, (rows["group"].to_numpy(), rows["step"].to_numpy()), totals)
    return RawCounts(list(known), [windows.start] * len(known), values)
