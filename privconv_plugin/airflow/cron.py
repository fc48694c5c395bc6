"""A cron schedule that fires whenever one of a stream's windows falls due."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from privconv_plugin.config.stream import StreamConfig
from privconv_plugin.config.times import YEARS
from privconv_plugin.timeline import DAY, HOUR

_MINUTE = timedelta(minutes=1)
# Windows of whole minutes have fallen due at each of their times of day after 1,440.
_SAMPLE = 1_500


def cron_schedule(config: StreamConfig, now: datetime) -> tuple[str, str]:
    """The expression and its zone. Where cron cannot say the times exactly, it fires more often."""
    timeline = config.timeline
    first = timeline.windows_ended_by(now)
    ends = [timeline.window_start(first + 1)]
    while len(ends) < 2 or (len(ends) < _SAMPLE and ends[-1].year in YEARS):
        ends.append(timeline.window_start(first + len(ends) + 1))
    length = ends[1] - ends[0]
    if length % _MINUTE:
        return "* * * * *", "UTC"
    due = [_next_minute(end + config.lateness) for end in ends]
    local = [moment.astimezone(ZoneInfo(config.timezone)) for moment in due]
    # Cron fires only once in an hour that the clock repeats, perhaps too early.
    steady = len({moment.time() for moment in local}) == 1 and not any(m.fold for m in local)
    moments, zone = (local, config.timezone) if steady else (due, "UTC")
    minutes = _field((moment.minute for moment in moments), 60)
    hours = _field((moment.hour for moment in moments), 24) if length > HOUR else "*"
    return f"{minutes} {hours} {_days(moments) if length > DAY else '* * *'}", zone


def _next_minute(moment: datetime) -> datetime:
    return (moment + -timedelta(seconds=moment.second) % _MINUTE).astimezone(UTC)


def _days(moments: list[datetime]) -> str:
    """By date or by weekday, whichever is rarer. With both, cron would fire on either."""
    dates, weekdays = {m.day for m in moments}, {m.isoweekday() % 7 for m in moments}
    if len(dates) / 31 < len(weekdays) / 7:
        return f"{','.join(map(str, sorted(dates)))} * *"
    return f"* * {_field(weekdays, 7)}"


def _field(numbers: Iterable[int], size: int) -> str:
    values = sorted(set(numbers))
    if len(values) == size:
        return "*"
    gap = math.gcd(*(value - values[0] for value in values), size)
    if len(values) > 2 and len(values) * gap == size:
        return f"{values[0]}-{size - 1}/{gap}" if values[0] else f"*/{gap}"
    return ",".join(map(str, values))
