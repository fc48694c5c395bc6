"""How a stream's time is cut into numbered steps and windows."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from privconv_plugin.arrays import Ints
from privconv_plugin.durations import format_duration

HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_nanoseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND * 1000


def from_nanoseconds(nanoseconds: int) -> datetime:
    return _EPOCH + int(nanoseconds) // 1000 * _MICROSECOND


def format_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


@dataclass(frozen=True)
class Timeline:
    """Step 0 and window 0 begin at `start`. Each holds its start and not its end.

    With a time zone and windows of whole days, windows follow the local clock. Steps of over an
    hour do too; shorter ones keep their length, so a local day holds 23, 24 or 25 hours of them.
    """

    start: datetime
    step: timedelta
    window: timedelta
    timezone: str = "UTC"

    def __post_init__(self) -> None:
        # Arithmetic on a local datetime follows the wall clock; here it must not.
        object.__setattr__(self, "start", self.start.astimezone(UTC))

    @cached_property
    def _local_windows(self) -> bool:
        return self.timezone != "UTC" and not self.window % DAY

    @cached_property
    def _local_steps(self) -> bool:
        return self._local_windows and self.step > HOUR

    def _local(self, elapsed: timedelta) -> datetime:
        if not elapsed:
            return self.start
        return (self.start.astimezone(ZoneInfo(self.timezone)) + elapsed).astimezone(UTC)

    def window_start(self, window: int) -> datetime:
        elapsed = window * self.window
        return self._local(elapsed) if self._local_windows else self.start + elapsed

    def windows_ended_by(self, moment: datetime) -> int:
        """How many windows end at or before `moment`."""
        count = max(0, (moment - self.start) // self.window)
        while count and self.window_start(count) > moment:
            count -= 1
        while self.window_start(count + 1) <= moment:
            count += 1
        return count

    def first_step(self, window: int) -> int:
        return self.period_start(self.window, window)

    def steps_of(self, windows: range) -> range:
        return range(self.first_step(windows.start), self.first_step(windows.stop))

    def window_of(self, step: int) -> int:
        return self.period_of(self.window, max(step, 0))

    def step_edges(self, steps: range) -> Ints:
        """Nanoseconds since 1970 of each step's start, and of the last one's end."""
        numbers = range(steps.start, steps.stop + 1)
        if self._local_steps:
            return np.array([to_nanoseconds(self._local(n * self.step)) for n in numbers])
        offsets = np.arange(numbers.start, numbers.stop) * (self.step // _MICROSECOND * 1000)
        return offsets + to_nanoseconds(self.start)

    def _varies(self, period: timedelta) -> bool:
        return self.timezone != "UTC" and not period % DAY and self.step <= HOUR

    def period_start(self, period: timedelta, number: int) -> int:
        """The first step of a repeating period. Periods of whole days follow the local clock."""
        if self._varies(period):
            return (self._local(number * period) - self.start) // self.step
        return number * (period // self.step)

    def period_of(self, period: timedelta, step: int) -> int:
        number = step // (period // self.step)
        while self.period_start(period, number) > step:
            number -= 1
        while self.period_start(period, number + 1) <= step:
            number += 1
        return number

    def split(self, steps: range, period: timedelta) -> list[range]:
        """`steps`, cut wherever a new period begins."""
        pieces = []
        number, first = self.period_of(period, steps.start), steps.start
        while first < steps.stop:
            number += 1
            stop = min(self.period_start(period, number), steps.stop)
            pieces.append(range(first, stop))
            first = stop
        return pieces

    def step_counts(self, period: timedelta) -> tuple[int, int]:
        """The fewest and the most steps that a period can hold."""
        usual = period // self.step
        # No zone's clock moves by more than two hours for daylight saving.
        slack = 2 * HOUR // self.step if self._varies(period) else 0
        return usual - slack, usual + slack

    def whole_steps(self, duration: timedelta, key: str) -> int:
        """`duration` in steps. Raises ValueError, naming `key`, unless that is 1, 2, 3…"""
        if duration < self.step or duration % self.step:
            step = format_duration(self.step)
            raise ValueError(
                f"{key} is {format_duration(duration)}, which is not a whole number of {step} "
                f"steps. Use a multiple of {step}."
            )
        return duration // self.step
