from datetime import UTC, datetime, timedelta
from pathlib import Path

import pendulum
import pytest
from airflow.serialization.decoders import decode_timetable
from airflow.serialization.encoders import encode_timetable
from airflow.timetables.base import DataInterval, TimeRestriction, Timetable
from airflow.utils.types import DagRunType
from hypothesis import example, given
from hypothesis import strategies as st

from privconv_plugin.airflow import WindowTimetable
from tests.support.streams.configs import START, stream_config

HOUR = timedelta(hours=1)
EVERY_RUN = TimeRestriction(None, None, catchup=True)
LATEST_RUN = TimeRestriction(None, None, catchup=False)


def timetable(**overrides):
    """As the scheduler has it: through Airflow's serialisation and the plugin's entry point."""
    config = stream_config(Path("/streams"), **{"lateness": "5m"} | overrides)
    return decode_timetable(encode_timetable(WindowTimetable.of(config)))


def runs(table, restriction, most=10, last=None):
    found = []
    while len(found) < most and (
        run := table.next_dagrun_info(last_automated_data_interval=last, restriction=restriction)
    ):
        found.append(run)
        last = run.data_interval
    return found


def at(text):
    return pendulum.parse(text)


def test_intervals_are_the_windows_and_runs_wait_for_lateness():
    first, second = runs(timetable(start="2026-01-01T00:02:00Z"), EVERY_RUN, most=2)
    assert first.data_interval == (at("2026-01-01T00:02"), at("2026-01-01T01:02"))
    assert first.run_after == at("2026-01-01T01:07")
    assert second.data_interval == (at("2026-01-01T01:02"), at("2026-01-01T02:02"))


@pytest.mark.parametrize(
    ("start", "ends"),
    [
        ("2021-03-27T00:00:00+01:00", ["03-27T23", "03-28T22", "03-29T22"]),
        ("2021-10-30T00:00:00+02:00", ["10-30T22", "10-31T23", "11-01T23"]),
    ],
)
def test_daily_windows_follow_the_local_clock(start, ends):
    table = timetable(start=start, window="1d", lateness="3h", timezone="Europe/Copenhagen")
    found = runs(table, EVERY_RUN, most=3)
    expected = [datetime.fromisoformat(f"2021-{end}:00Z") for end in ends]
    assert [run.data_interval.end for run in found] == expected
    assert [run.run_after for run in found] == [end + 3 * HOUR for end in expected]


def test_monthly_windows_follow_the_calendar():
    table = timetable(start="2026-01-01", step="1d", window="1mo", timezone="Europe/Berlin")
    ends = [run.data_interval.end for run in runs(table, EVERY_RUN, most=3)]
    assert ends == [at("2026-01-31T23:00"), at("2026-02-28T23:00"), at("2026-03-31T22:00")]


def test_no_run_follows_the_end():
    table = timetable(end="2026-01-01T03:30:00Z")
    assert [run.data_interval.end.hour for run in runs(table, EVERY_RUN)] == [1, 2, 3]
    assert [run.data_interval.end.hour for run in runs(table, LATEST_RUN)] == [3]


def test_three_days_of_pause_become_one_run():
    start = datetime.now(UTC).replace(microsecond=0) - 73.5 * HOUR
    table = timetable(start=start.isoformat())
    before_pause = runs(table, EVERY_RUN, most=1)[0].data_interval
    catch_up, following = runs(table, LATEST_RUN, most=2, last=before_pause)
    assert catch_up.data_interval.end == start + 73 * HOUR
    assert catch_up.run_after < datetime.now(UTC) < following.run_after


def test_a_stream_that_starts_later_waits():
    (run,) = runs(timetable(start="2090-01-01T00:00:00Z"), LATEST_RUN, most=1)
    assert run.run_after == at("2090-01-01T01:05")


def test_a_backfill_has_the_windows_that_start_within_it():
    backfill = TimeRestriction(at("2026-01-01T01:07"), at("2026-01-01T04:00"), catchup=True)
    assert [run.data_interval.start.hour for run in runs(timetable(), backfill)] == [2, 3, 4]


def test_a_longer_window_never_repeats_a_logical_date():
    last = DataInterval(at("2026-01-01T00:00"), at("2026-01-01T01:00"))
    (run,) = runs(timetable(window="2h"), EVERY_RUN, most=1, last=last)
    assert run.data_interval == (START + 2 * HOUR, START + 4 * HOUR)


@pytest.mark.parametrize(
    ("trigger", "hours"),
    [
        ("2026-01-01T03:05:00", (2, 3)),
        ("2026-01-01T03:04:59", (1, 2)),
        ("2026-01-01T04:05:00+01:00", (2, 3)),
        ("2026-01-01T00:30:00", (0, 0)),
        ("2020-01-01T00:00:00", (0, 0)),
    ],
)
def test_a_manual_run_gets_the_latest_due_window(trigger, hours):
    interval = timetable().infer_manual_data_interval(run_after=at(trigger))
    assert interval == tuple(START + hour * HOUR for hour in hours)


def test_a_timetable_that_the_first_release_serialised_still_schedules():
    stored = {
        "__type": "privconv_plugin.airflow.timetable.WindowTimetable",
        "__var": {
            "start": "2026-01-01T00:00:00Z",
            "step": "1m",
            "window": "1h",
            "timezone": "UTC",
            "lateness": "2h5m",
            "end": None,
        },
    }
    (run,) = runs(decode_timetable(stored), EVERY_RUN, most=1)
    assert (run.data_interval, run.run_after) == ((START, START + HOUR), at("2026-01-01T03:05"))


EDITS = st.fixed_dictionaries(
    {
        "lateness": st.sampled_from(["0", "5m", "1h", "1h5m", "2h5m", "1d", "36500d"]),
        "window": st.sampled_from(["30m", "1h", "2h", "1d", "1w", "1mo"]),
        "start": st.just("2026-01-01"),
        "step": st.just("30m"),
        "end": st.sampled_from([None, "2026-02-09T00:00:00Z", "2261-01-01T00:00:00Z"]),
        "timezone": st.sampled_from(["UTC", "America/Santiago"]),
    }
)


@given(st.lists(EDITS, min_size=2, max_size=8), st.integers(0, 2))
@example([{"lateness": "2h5m"}, {"lateness": "1h5m"}], 0)
@example([{"lateness": "2h5m"}, {"lateness": "1h5m"}], 1)
@example([{"lateness": "0"}, {"lateness": "0"}], 1)
def test_no_edit_repeats_a_runs_id_or_logical_date(edits, old_runs):
    """The first release gave its runs Airflow's own ids, and they stay in the database."""
    ids, dates, last = [], [], None
    for edit in edits:
        table = timetable(**edit)
        for run in runs(table, EVERY_RUN, most=1, last=last):
            last = run.data_interval
            kind = Timetable if len(ids) < old_runs else WindowTimetable
            times = {"run_after": run.run_after, "data_interval": last}
            ids.append(kind.generate_run_id(table, run_type=DagRunType.SCHEDULED, **times))
            dates.append(run.logical_date)
    # Among the old runs the scheduler would have refused a repeat.
    assert len(set(ids[old_runs:]) - set(ids[:old_runs])) == len(ids[old_runs:])
    assert dates == sorted(set(dates))
    assert {DagRunType.from_run_id(run_id) for run_id in ids} <= {DagRunType.SCHEDULED}
