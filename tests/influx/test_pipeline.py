"""Whole streams on a real server: what is published, and what a fault costs."""

import json
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import yaml
from typer.testing import CliRunner

from privconv_plugin.cli.app import app
from privconv_plugin.errors import InputError, RefusalError, TransientError
from privconv_plugin.operations.recovery import republish
from privconv_plugin.timeline import format_time, to_nanoseconds
from tests.support.influx.proxy import cut_reply, error_at_end, is_read, is_write, status
from tests.support.influx.rig import DAY, HOUR, MINUTE, SECOND, T0, escaped, progress, run
from tests.support.streams.configs import START

SPRING = f"clicks,campaign=spring count=3i {T0}"


def hours_ago(hours):
    return datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - timedelta(hours=hours)


def test_the_commands_from_check_to_republish(rig):
    rig.write(*(f"clicks,campaign=spring count={n % 7}i {T0 + n * MINUTE}" for n in range(180)))
    settings = rig.settings(budget={"epsilon": 1, "delta": 1e-6}, end="2026-01-01T03:00:00Z")
    settings["filters"] += [
        {"name": "trend", "type": "hp_trend", "smoothing": 100},
        {"name": "swing", "type": "volatility", "span": "10m", "factor": 0.9},
    ]
    path = rig.folder / "stream.yaml"
    path.write_text(yaml.safe_dump(settings))

    def privconv(command, *options):
        result = CliRunner().invoke(app, [command, str(path), "--json", *options])
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    assert privconv("check")["ok"]
    assert privconv("run", "--until", "2026-01-01T01:00:00Z")["released"] == 1
    provisional = rig.points()[-1]
    assert privconv("run")["released"] == 2
    assert privconv("status")["published"] == 3
    points = rig.points()
    assert len(points) == 2 * 180
    assert points[119]["events"] == provisional["events"]
    assert points[119]["trend_stderr"] != provisional.get("trend_stderr")
    rig.target.drop_measurement(rig.private, "out")
    assert rig.points() == []
    assert privconv("republish")["published"] == 3
    assert rig.points() == [pytest.approx(point, abs=0.01) for point in points]


def test_every_group_and_step_is_read_past_the_servers_row_limit(rig):
    expected = {(name, T0 + n * MINUTE): n + 1 for name in ("spring", "summer") for n in range(3)}
    rig.write(*(f"clicks,campaign={name} count={n}i {at}" for (name, at), n in expected.items()))
    run(rig.config())
    assert rig.published() == expected


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"bucket": "evnts"}, "'evnts'"),
        ({"measurement": "klicks"}, "nearest is 'clicks'"),
        ({"field": "cuont"}, "nearest is 'count'"),
        ({"group_by": {"Campaign": ["spring"]}}, "nearest is 'campaign'"),
    ],
)
def test_a_misspelt_name_spends_nothing(rig, wrong, message):
    rig.write(SPRING)
    config = rig.config(wrong)
    with pytest.raises((InputError, RefusalError), match=message):
        run(config)
    assert progress(config) == (0, 0)
    assert rig.points() == []


def test_a_later_empty_window_is_released_as_zeros(rig):
    rig.write(SPRING)
    config = rig.config()
    run(config)
    assert run(config, 2).released == 1
    assert len(rig.points()) == 2 * 120
    assert rig.published() == {("spring", T0): 3}


@pytest.mark.parametrize("protect", [{}, {"person": "user", "max_events": 9}], ids=["sum", "rows"])
@pytest.mark.parametrize("fault", [cut_reply(0.8), error_at_end()], ids=["cut", "late_error"])
def test_a_spoilt_read_commits_nothing(rig, fault, protect):
    rig.write(*(f"clicks,campaign={name},user=u count=3i {T0}" for name in ("spring", "summer")))
    rig.proxy.inject(fault, on=is_read)
    config = rig.config(protect=protect)
    with pytest.raises(TransientError):
        run(config)
    assert progress(config) == (0, 0)
    assert rig.points() == []
    rig.proxy.mend()
    run(config)
    assert rig.published() == {("spring", T0): 3, ("summer", T0): 3}


@pytest.mark.parametrize(("step", "length"), [("7m", 7 * MINUTE), ("1w", 7 * DAY), ("1h", HOUR)])
def test_points_carry_the_start_of_their_step(rig, step, length):
    start = T0 + DAY + 2 * MINUTE
    moments = {start - 1: 1, start: 2, start + length - 1: 4, start + length: 8}
    rig.write(*(f"clicks,campaign=spring,host=h{n} count={n}i {at}" for at, n in moments.items()))
    config = rig.config(start=START + timedelta(days=1, minutes=2), step=step, window=step)
    run(config, 1)
    run(config, 2)
    assert rig.published() == {("spring", start): 6, ("spring", start + length): 8}


@pytest.mark.parametrize(("first", "hours"), [(date(2021, 3, 27), 23), (date(2021, 10, 30), 25)])
def test_local_days_hold_every_event_once(rig, first, hours):
    zone = ZoneInfo("Europe/Copenhagen")
    midnight = datetime(first.year, first.month, first.day, tzinfo=zone)
    moments = [midnight.astimezone(UTC) + timedelta(minutes=30 * n) for n in range(-9, 170)]
    rig.write(*(f"clicks,campaign=spring count=1i {to_nanoseconds(at)}" for at in moments))
    run(rig.config(start=str(first), timezone=zone.key, step="1d", window="1d"), 3)
    days = [to_nanoseconds((midnight + timedelta(days=n)).astimezone(UTC)) for n in range(3)]
    assert rig.published() == {
        ("spring", day): 2 * length for day, length in zip(days, (24, hours, 24), strict=True)
    }


def test_awkward_tag_values_go_from_source_to_sink(rig):
    values = ["a b", "a,b=c", "O'Hare", '"x"', "Zürich", "${x}", r"a\b"]
    lines = [f"clicks,campaign={escaped(value, rig.version)} count=" for value in values]
    rig.write(*(f"{line}{n}i {T0}" for n, line in enumerate(lines, 1)))
    run(rig.config({"group_by": {"campaign": values}}))
    assert rig.published() == {(value, T0): n for n, value in enumerate(values, 1)}


@pytest.mark.parametrize("value", ["a\\", "a\nb"])
def test_a_tag_value_that_no_line_can_hold_is_refused_in_the_config(rig, value):
    with pytest.raises(ValueError, match="cannot be stored"):
        rig.config({"group_by": {"campaign": [value]}})


def test_a_person_is_bounded(rig):
    rig.write(
        *(f'clicks,campaign=spring count=1i,user="heavy" {T0 + n}' for n in range(500)),
        *(f'clicks,campaign=summer count=1i,user="u{n}" {T0 + n}' for n in range(20)),
    )
    run(rig.config({"aggregate": "count"}, protect={"person": "user", "max_events": 3}))
    assert rig.published() == {("spring", T0): 3, ("summer", T0): 20}


def test_amounts_are_clipped_one_by_one(rig):
    amounts = [2.5, 1e308, -40, 7]
    rig.write(*(f"clicks,campaign=spring count={x} {T0 + n}" for n, x in enumerate(amounts)))
    run(rig.config({"aggregate": "value", "clip": [-1, 10]}))
    assert rig.published() == {("spring", T0): 2.5 + 10 - 1 + 7}


def test_a_crowd_is_discovered_and_one_person_is_not(rig):
    rig.write(
        *(f"clicks,campaign=crowd,user=u{n} count=1i {T0}" for n in range(30)),
        *(f"clicks,campaign=lone,user=x count=1i {T0 + n * SECOND}" for n in range(30)),
    )
    protect = {"person": "user", "max_events": 2}
    # One person's group is found with probability at most δ.
    budget = {"epsilon": 1e9, "delta": 1e-12}
    run(rig.config({"group_by": {"campaign": "discover"}}, protect=protect, budget=budget))
    assert Counter(row["campaign"] for row in rig.points()) == {"crowd": 60}
    assert rig.published() == {("crowd", T0): 30}


def test_a_type_conflict_in_the_sink_spends_nothing_at_first(rig):
    rig.write(SPRING)
    rig.api.write(rig.private, f"out,campaign=spring events=1i {T0}")
    config = rig.config()
    with pytest.raises(RefusalError, match="Field type conflict"):
        run(config)
    assert progress(config) == (0, 0)


def test_a_later_type_conflict_is_mended_by_republishing(rig):
    rig.write(SPRING, f"clicks,campaign=summer count=5i {T0 + HOUR}")
    settings = rig.settings()
    run(rig.config())
    rig.api.write(rig.private, f"out,campaign=spring added=1i {T0}")
    filters = [*settings["filters"], settings["filters"][0] | {"name": "added"}]
    config = rig.config(filters=filters)
    with pytest.raises(RefusalError, match=r"Field type conflict.*republish"):
        run(config, 2)
    assert progress(config) == (2, 1)
    republish(rig.config(sink={"measurement": "clean"}, filters=filters))
    assert progress(config) == (2, 2)
    assert rig.published("clean") == {("spring", T0): 3, ("summer", T0 + HOUR): 5}


def test_points_beyond_the_sinks_retention_are_mended_by_republishing(rig):
    rig.private, start = rig.target.new_bucket(hours=24), hours_ago(100)
    rig.write(f"clicks,campaign=spring count=3i {to_nanoseconds(start)}")
    config = rig.config(start=start)
    with pytest.raises(RefusalError, match=r"older than the retention.*republish"):
        run(config)
    assert progress(config) == (1, 0)
    rig.target.keep_for_ever(rig.private)
    republish(config)
    assert progress(config) == (1, 1)
    assert rig.published() == {("spring", to_nanoseconds(start)): 3}


def test_a_start_beyond_the_sources_retention_is_refused(rig):
    rig.raw = rig.target.new_bucket(hours=24)
    config = rig.config(start=hours_ago(100))
    earliest = [format_time(hours_ago(hours)) for hours in (23, 22)]
    with pytest.raises(RefusalError, match=f"earliest usable start is ({'|'.join(earliest)})"):
        run(config)
    assert progress(config) == (0, 0)


@pytest.mark.parametrize("code", [429, 503])
def test_a_busy_sink_is_retried_a_few_times_and_loses_nothing(rig, code):
    rig.write(SPRING)
    rig.proxy.inject(status(code, retry_after=0), on=is_write, after=1)
    config = rig.config()
    with pytest.raises(TransientError, match=f"HTTP {code}"):
        run(config)
    assert (rig.proxy.injected, progress(config)) == (4, (1, 0))
    rig.proxy.mend()
    rig.proxy.inject(status(code, retry_after=0), on=is_write, times=3)
    assert run(config).released == 0
    assert rig.published() == {("spring", T0): 3}


def test_the_sink_may_not_be_the_source_and_should_not_share_its_bucket(rig):
    rig.write(SPRING)
    beside = rig.location(rig.raw, "sink")
    with pytest.raises(ValueError, match="raw and private data would mix"):
        rig.config(sink=beside | {"measurement": "clicks"})
    rig.private = rig.raw
    assert any("same bucket" in warning for warning in run(rig.config()).warnings)
