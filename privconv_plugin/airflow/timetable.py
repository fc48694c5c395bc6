"""A schedule whose data intervals are a stream's windows."""

from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, Self

import pendulum
from airflow.timetables.base import DagRunInfo, DataInterval, TimeRestriction, Timetable

from privconv_plugin.airflow.streams import Stream, as_config
from privconv_plugin.durations import format_duration, parse_duration
from privconv_plugin.timeline import Timeline, format_time

if TYPE_CHECKING:
    from airflow.utils.types import DagRunType


class WindowTimetable(Timetable):
    """One run per window, `lateness` after its end. Without `catchup`, missed runs become one."""

    def __init__(self, timeline: Timeline, lateness: timedelta, end: datetime | None) -> None:
        self._timeline = timeline
        self._lateness = lateness
        self._end = end and plain_utc(end)
        self.description = (
            f"{format_duration(lateness)} after the end of each "
            f"{format_duration(timeline.window)} window ({timeline.timezone})"
        )

    @classmethod
    def of(cls, config: Stream) -> Self:
        """`config` is a YAML file, relative to the calling file, or a loaded config."""
        config = as_config(config)
        return cls(config.timeline, config.lateness, config.end)

    @property
    def summary(self) -> str:
        delay = f" + {format_duration(self._lateness)}" if self._lateness else ""
        return f"every {format_duration(self._timeline.window)}{delay}"

    def serialize(self) -> dict[str, Any]:
        return {
            "start": format_time(self._timeline.start),
            "step": format_duration(self._timeline.step),
            "window": format_duration(self._timeline.window),
            "timezone": self._timeline.timezone,
            "lateness": format_duration(self._lateness),
            "end": self._end and format_time(self._end),
        }

    @classmethod
    def deserialize(cls, data: dict[str, Any]) -> Self:
        start = datetime.fromisoformat(data["start"])
        step, window, lateness = (parse_duration(data[k]) for k in ("step", "window", "lateness"))
        end = data["end"] and datetime.fromisoformat(data["end"])
        return cls(Timeline(start, step, window, data["timezone"]), lateness, end)

    def infer_manual_data_interval(self, *, run_after: pendulum.DateTime) -> DataInterval:
        """The latest window that is due. Before the first, an empty interval at the start."""
        due = self._due(plain_utc(run_after))
        return self._interval(due - 1) if due else DataInterval.exact(self._interval(0).start)

    def next_dagrun_info(
        self, *, last_automated_data_interval: DataInterval | None, restriction: TimeRestriction
    ) -> DagRunInfo | None:
        window = 0
        if last_automated_data_interval is not None:
            window = self._first_from(last_automated_data_interval.end)
        if restriction.earliest is not None:
            window = max(window, self._first_from(restriction.earliest))
        if not restriction.catchup:
            # A run releases every due window up to its own, so the earlier ones need no run.
            window = max(window, self._due(datetime.now(UTC)) - 1)
        interval = self._interval(window)
        if self._end is not None and interval.end > self._end:
            return None
        if restriction.latest is not None and interval.start > restriction.latest:
            return None
        # The constructor's other arguments differ between Airflow's versions.
        return DagRunInfo.interval(*interval)._replace(run_after=interval.end + self._lateness)

    def generate_run_id(
        self,
        *,
        run_type: "DagRunType",
        run_after: pendulum.DateTime,
        data_interval: DataInterval | None,
        **extra: Any,
    ) -> str:
        """Airflow's id is `run_after` alone, which an edit can give to a second window.

        A repeated id crashes the scheduler. It does check that no run has the interval's start.
        """
        usual = super().generate_run_id(
            run_type=run_type, run_after=run_after, data_interval=data_interval, **extra
        )
        if run_type == "manual" or data_interval is None:
            return usual
        return f"{usual}__{plain_utc(data_interval.start).isoformat()}"

    def _due(self, now: datetime) -> int:
        closed = now - self._lateness
        return self._timeline.windows_ended_by(min(closed, self._end or closed))

    def _first_from(self, moment: datetime) -> int:
        """The first window that starts at or after `moment`."""
        window = self._timeline.windows_ended_by(plain_utc(moment))
        return window + (self._timeline.window_start(window) < moment)

    def _interval(self, window: int) -> DataInterval:
        start, end = (self._timeline.window_start(number) for number in (window, window + 1))
        return DataInterval(_for_airflow(start), _for_airflow(end))


def plain_utc(moment: datetime) -> datetime:
    """The same instant without pendulum, whose differences are not ordinary timedeltas."""
    return datetime.fromisoformat(format_time(moment))


def _for_airflow(moment: datetime) -> pendulum.DateTime:
    return pendulum.instance(moment).in_timezone("UTC")
