"""An outage is waited for, and never released as zeros."""

import pytest

from privconv_plugin.errors import InputError, WaitingError
from privconv_plugin.operations.check import check_stream
from privconv_plugin.operations.recovery import skip
from privconv_plugin.operations.status import stream_status
from tests.support.influx.rig import DAY, HOUR, MINUTE, SECOND, T0, progress, run

HEARTBEAT = {"ready": {"measurement": "heartbeat", "every": "1m"}}


def beat(rig, minutes, late=0):
    rig.write(*(f'heartbeat,host=h{m % 2} up="yes" {T0 + m * MINUTE + late}' for m in minutes))


def click(rig, time, campaign="spring"):
    rig.write(f"clicks,campaign={campaign} count=1 {time}")


def test_an_outage_is_waited_for_and_caught_up(rig):
    click(rig, T0)
    beat(rig, [*range(90), *range(150, 240)])
    config = rig.config(HEARTBEAT)
    with pytest.raises(WaitingError, match=r"'heartbeat'.*01:30:00Z.*--until 2026-01-01T03:00"):
        run(config, 4)
    assert progress(config) == (1, 1)
    assert "heartbeat" in stream_status(config).waits_for
    assert any("is waiting" in found.message for found in check_stream(config))
    click(rig, T0 + 100 * MINUTE)
    beat(rig, range(90, 150))
    assert run(config, 4).released == 3
    assert rig.published() == {("spring", T0): 1, ("spring", T0 + 100 * MINUTE): 1}


def test_a_gap_that_never_fills_is_skipped(rig):
    click(rig, T0)
    beat(rig, [*range(60), *range(120, 180)], late=40 * SECOND)
    config = rig.config(HEARTBEAT)
    with pytest.raises(WaitingError, match="--until 2026-01-01T02:00:00Z"):
        run(config, 3)
    skip(config, config.timeline.window_start(2))
    assert run(config, 3).released == 1
    assert {(row["time"] - T0) // HOUR for row in rig.points()} == {0, 2}


def test_an_absent_signal_is_waited_for_and_a_misspelt_one_refused(rig):
    click(rig, T0)
    with pytest.raises(WaitingError):
        run(rig.config(HEARTBEAT))
    beat(rig, range(60))
    with pytest.raises(InputError, match="nearest is 'heartbeat'"):
        run(rig.config({"ready": {"measurement": "hartbeat", "every": "1m"}}))


def test_only_a_later_event_of_the_stream_releases_a_window(rig):
    click(rig, T0)
    click(rig, T0 + 2 * HOUR - 1)
    click(rig, T0 + 5 * HOUR, campaign="unlisted")
    click(rig, T0 + 50_000 * DAY)
    config = rig.config({"ready": "events"}, end="2026-01-02")
    with pytest.raises(WaitingError, match="an event at or after 2026-01-01T02:00:00Z"):
        run(config, 4)
    assert progress(config) == (1, 1)
    click(rig, T0 + 4 * HOUR)
    assert run(config, 4).released == 3


def test_a_dropped_measurement_is_waited_for_without_the_key(rig):
    click(rig, T0)
    config = rig.config()
    run(config, 1)
    rig.target.drop_measurement(rig.raw, "clicks")
    with pytest.raises(WaitingError, match="'clicks'"):
        run(config, 2)
    assert progress(config) == (1, 1)


def test_influxdb_3_must_show_data_as_old_as_the_window(rig):
    if rig.version != 3:
        pytest.skip("Only InfluxDB 3 hides old data after a restart.")
    click(rig, T0 + HOUR)
    with pytest.raises(WaitingError, match="gen1-lookback-duration"):
        run(rig.config(), 2)
    click(rig, T0 - DAY)
    assert run(rig.config(), 2).released == 2
