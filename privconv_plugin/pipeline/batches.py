"""How much of a catch-up is done at once."""

from privconv_plugin.accounts.terms import most_steps
from privconv_plugin.timeline import Timeline

_VALUES = 400_000
_WINDOWS = 1_000


def next_batch(windows: range, timeline: Timeline, rows: int) -> range:
    """The first of `windows`: at least one, and few enough to keep memory bounded."""
    fitting = _VALUES // (max(rows, 1) * most_steps(timeline))
    return windows[: min(max(fitting, 1), _WINDOWS)]
