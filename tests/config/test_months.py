"""Calendar months as step, window and reset. pandas is the oracle for the calendar."""

import copy
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from privconv_plugin.durations import Months, format_duration, parse_duration
from privconv_plugin.timeline import from_nanoseconds
from tests.support.streams.configs import stream_config

COUNTS = [{"name": "n", "type": "fir", "taps": [1]}]
ZONES = ["UTC", "Europe/Berlin", "America/Asuncion", "Australia/Lord_Howe", "Asia/Kathmandu"]


def stream(folder, **keys):
    monthly = {"start": "2023-01-01", "step": "1d", "window": "1mo", "filters": COUNTS}
    return stream_config(folder, **monthly | keys)


def firsts(start, count, months, zone):
    days = pd.date_range(start, periods=count, freq=f"{months}MS")
    return days.tz_localize(zone, nonexistent="shift_forward").as_unit("ns").asi8


@pytest.mark.parametrize(
    ("text", "count"), [("1mo", 1), ("3 Months", 3), ("P1M", 1), ("1y", 12), ("P2Y", 24)]
)
def test_months_stay_months(text, count):
    months = parse_duration(text)
    for same in (months, copy.deepcopy(months), pickle.loads(pickle.dumps(months))):
        assert format_duration(same) == f"{count}mo"
    assert months == Months(count) != timedelta(seconds=months.total_seconds())


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(
    ("step", "months"), [("15m", 1), ("6h", 1), ("1d", 1), ("1d", 3), ("1mo", 1), ("3mo", 12)]
)
def test_windows_and_their_steps_follow_the_calendar(tmp_path, zone, step, months):
    timeline = stream(tmp_path, timezone=zone, step=step, window=f"{months}mo").timeline
    expected = firsts("2023-01-01", 31, months, zone)
    fewest, most = timeline.step_counts(timeline.window)
    for window, steps in enumerate(timeline.each_window(range(30))):
        edges = timeline.step_edges(steps)
        assert (edges[0], edges[-1]) == (expected[window], expected[window + 1])
        assert (np.diff(edges) > 0).all()
        assert fewest <= len(steps) <= most
        assert timeline.window_of(steps[0]) == timeline.window_of(steps[-1]) == window
        start = from_nanoseconds(edges[0])
        assert timeline.window_start(window) == start
        assert timeline.windows_ended_by(start) == window
        assert timeline.windows_ended_by(start - timedelta(seconds=1)) == max(window - 1, 0)


@pytest.mark.parametrize("zone", ZONES[:3])
@pytest.mark.parametrize(("step", "window"), [("1h", "1h"), ("1h", "1w"), ("12h", "1d")])
def test_a_period_of_months_keeps_to_the_calendar_from_any_start(tmp_path, zone, step, window):
    keys = {"timezone": zone, "step": step, "window": window, "start": "2023-01-17 12:00"}
    timeline = stream(tmp_path, **keys).timeline
    timeline.check_period(Months(1), "reset")
    periods = timeline.split(range(20_000), Months(1))[1:25]
    starts = [timeline.step_edges(period)[0] for period in periods]
    assert starts == list(firsts("2023-02-01", 24, 1, zone))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"start": "2023-01-15"}, "midnight on the first.*2023-02-01"),
        ({"start": "2023-01-01T00:00:00Z", "timezone": "Europe/Berlin"}, "midnight on the first"),
        ({"step": "1w"}, "not a whole number of 1w"),
        ({"step": "1mo", "window": "30d"}, "not a whole number of 1mo"),
        ({"step": "2mo", "window": "3mo"}, "not a whole number of 2mo"),
        ({"lateness": "1mo"}, "fixed length"),
        ({"filters": [{"name": "n", "type": "moving_average", "span": "1mo"}]}, "months vary"),
    ],
)
def test_what_months_cannot_do_is_refused(tmp_path, keys, cause):
    with pytest.raises(ValidationError, match=cause):
        stream(tmp_path, **keys)
