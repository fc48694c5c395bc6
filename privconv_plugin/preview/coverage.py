"""Where the config and the events miss each other: values, stretches of time, days of a period."""

import difflib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from privconv_plugin.accounts.periods import Periods
from privconv_plugin.arrays import Floats
from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.preview.findings import Gap, MissingValue
from privconv_plugin.timeline import DAY, Timeline, format_nanoseconds

_NEAREST = 3
_MOST_COMPARISONS = 200_000
_MISSED_EVENTS, _NEIGHBOURS = 20, 15


def missing_values(
    key: str, listed: Mapping[str, Sequence[str] | str], seen: Mapping[str, Counter[str]]
) -> Iterator[MissingValue]:
    for tag, values in listed.items():
        # Grouping by what InfluxDB holds as a field gives only the empty value.
        if isinstance(values, str) or not any(seen.get(tag, ())):
            continue
        absent, known = [value for value in values if value not in seen[tag]], set(values)
        others = [value for value, _ in seen[tag].most_common() if value not in known]
        rivals = others[: _MOST_COMPARISONS // max(len(absent), 1)]
        spellings = {value.casefold(): value for value in reversed(rivals)}
        for value in absent:
            alike = difflib.get_close_matches(value[:100].casefold(), spellings, _NEAREST)
            yield MissingValue(
                key, tag, value, [spellings[each] for each in alike] or others[:_NEAREST]
            )


def gaps(timeline: Timeline, events: Floats) -> list[Gap]:
    """Runs of empty steps that hold a whole window, or where the steps on both sides are busy."""
    is_empty = np.concatenate([[False], events == 0, [False]])
    edges = timeline.step_edges(range(len(events)))
    found = []
    for start, stop in np.flatnonzero(np.diff(is_empty)).reshape(-1, 2).tolist():
        whole = timeline.window_of(start - 1) + 1 if start else 0
        sides = events[max(start - _NEIGHBOURS, 0) : start], events[stop : stop + _NEIGHBOURS]
        usual = min((np.median(side) for side in sides if len(side)), default=0)
        if timeline.first_step(whole + 1) <= stop or (stop - start) * usual >= _MISSED_EVENTS:
            since, until = map(format_nanoseconds, edges[[start, stop]])
            found.append(Gap(since, until, stop - start))
    return found


def kept_by_day(config: StreamConfig, kept: Floats, offered: Floats) -> list[float | None] | None:
    """From events by step. Days are counted from each period's first window."""
    if config.protect.period is None:
        return None
    timeline, periods = config.timeline, Periods(config.timeline, config.protect.period)
    times = timeline.step_edges(range(len(kept)))[:-1]
    began, window = np.empty_like(times), 0
    while (step := timeline.first_step(window)) < len(kept):
        began[step:], window = times[step], periods.around(window).stop
    days = (times - began) // (int(DAY.total_seconds()) * 10**9)
    totals = zip(np.bincount(days, kept), np.bincount(days, offered), strict=True)
    return [round(float(some / all_), 4) if all_ else None for some, all_ in totals]
