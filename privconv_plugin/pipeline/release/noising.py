"""From raw counts to the encoded noisy values that the ledger stores."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from privconv_plugin.arrays import Floats
from privconv_plugin.filters.base import COUNTS
from privconv_plugin.ledger.encoding import encode_ticks
from privconv_plugin.ledger.history import History
from privconv_plugin.ledger.records import Member
from privconv_plugin.ledger.schema import BLOCK_ROWS
from privconv_plugin.mechanisms.release import Release, Rows, history_needed
from privconv_plugin.pipeline.noisy import NoisyChannel


def noisy_blocks(
    release: Release, history: History, members: Sequence[Member], counts: Floats
) -> dict[tuple[str, int, int], bytes]:
    """By channel, block and window. `counts` has a row for each of `members`, which are by row."""
    timeline, windows = release.timeline, release.windows
    steps = timeline.steps_of(windows)
    oldest = steps.start - history_needed(release.design)
    channel = NoisyChannel(history, timeline, COUNTS, windows.start, oldest)
    blocks, position = {}, 0
    for block, grouped in groupby(members, lambda member: member.row // BLOCK_ROWS):
        present = list(grouped)
        first = block * BLOCK_ROWS
        offsets = [member.row - first for member in present]
        # The rows of groups that have left begin after the release, which keeps them at zero.
        origins = np.full(offsets[-1] + 1, steps.stop)
        joined = [timeline.first_step(member.first_window) for member in present]
        origins[offsets] = np.maximum(joined, channel.origin)
        block_counts = np.zeros((len(origins), len(steps)))
        block_counts[offsets] = counts[position : position + len(present)]
        position += len(present)

        before = range(min(max(oldest, int(origins.min())), steps.start), steps.start)
        earlier = channel.values(range(first, first + len(origins)), before)
        for name, noisy in release.apply(block_counts, Rows(first, origins, earlier)).items():
            for window, ticks in zip(windows, noisy, strict=True):
                blocks[name, block, window] = encode_ticks(ticks)
    return blocks
