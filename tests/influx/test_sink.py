"""The contract of a sink."""

from dataclasses import replace

import polars as pl
import pytest

from privconv_plugin.errors import RefusalError
from privconv_plugin.stores.base import ReleaseRecord
from tests.support.influx.rig import DAY, HOUR, MINUTE, T0


@pytest.fixture
def rig(replayable_rig):
    return replayable_rig


def frame(rows):
    types = {"time": pl.Int64, "campaign": pl.String}
    return pl.DataFrame(rows, {key: types.get(key, pl.Float64) for key in rows[0]})


def record(stream, window):
    return ReleaseRecord(stream, window, T0 + window * HOUR, T0 + (window + 1) * HOUR, 1, 1e-6, 0)


def test_floats_keep_every_digit_and_their_type(rig):
    numbers = [3.0, 0.1 + 0.2, -1e-300, 1.7976931348623157e308, 1e21, 5e-324]
    rows = [{"time": T0 + n, "campaign": "spring", "events": x} for n, x in enumerate(numbers)]
    sink = rig.sink()
    sink.write(frame(rows))
    assert rig.points() == rows
    assert [row["fieldType"] for row in rig.api.query("SHOW FIELD KEYS", rig.private)] == ["float"]
    sink.check_writable()


def test_a_value_is_replaced_and_a_null_leaves_it(rig):
    point = {"time": T0, "campaign": "spring"}
    sink = rig.sink()
    sink.write(frame([point | {"events": 1, "trend": 2}]))
    nothing = {"time": T0 + MINUTE, "campaign": "spring", "events": None, "trend": None}
    sink.write(frame([point | {"events": None, "trend": 3}, nothing]))
    assert rig.points() == [point | {"events": 1, "trend": 3}]


def test_a_tag_value_that_no_line_can_hold_gets_a_look_alike(rig):
    values = ["a\\", "a\nb", "x" * 70_000, "x" * 70_001, ""]
    rig.sink().write(
        frame([{"time": T0 + n, "campaign": text, "events": 1} for n, text in enumerate(values)])
    )
    stored = [row.get("campaign", "") for row in rig.points()]
    assert [stored[0], stored[1], stored[4]] == ["a＼", "a␊b", ""]
    assert stored[2] != stored[3]


def test_releases_are_recorded_once_and_found_again(rig):
    sink = rig.sink()
    assert sink.released_until() == {}
    for _ in range(2):
        sink.record_releases([record("clicks", 0), record("old", 5), record("clicks", 24 * 30)])
    assert sink.released_until() == {"clicks": T0 + 30 * DAY + HOUR, "old": T0 + 6 * HOUR}
    first, *others = rig.points("out_releases")
    budget = {"epsilon": 1, "delta": 1e-6, "epoch": 0, "unit": "", "note": "", "terms": ""}
    assert first == {"time": T0, "stream": "clicks", "window": 0, "end": T0 + HOUR} | budget
    assert len(others) == 2


def test_checking_stores_nothing(rig):
    rig.sink().check_writable()
    assert rig.api.query("SHOW MEASUREMENTS", rig.private) == []


def test_a_login_that_can_only_read_is_refused(rig):
    if rig.version == 3:
        pytest.skip("InfluxDB 3 Core has admin tokens only.")
    sink = rig.sink(rig.config(sink=rig.location(rig.raw, "source")))
    with pytest.raises(RefusalError, match="does not let these credentials write"):
        sink.check_writable()


def test_a_field_of_another_type_is_named_before_and_during_a_write(rig):
    rig.api.write(rig.private, f'out,campaign=spring events="text" {T0}')
    sink = rig.sink()
    with pytest.raises(RefusalError, match="'events' in 'out' already holds string"):
        sink.check_writable()
    with pytest.raises(RefusalError, match="Field type conflict"):
        sink.write(frame([{"time": T0 + 1, "campaign": "spring", "events": 1}]))


def test_records_are_read_back_whole_with_or_without_their_terms(rig):
    terms = '{"unit":"a \\"person\\", \\\\ é"}'
    new = replace(record("clicks", 1), since=T0, note="Edited.", terms=terms, epsilon=0.1 + 0.2)
    sink = rig.sink(rig.config())
    sink.record_releases([record("other", 0), record("clicks", 0)])
    assert sink.read_releases("clicks", T0 + DAY) == [record("clicks", 0)]
    sink.record_releases([new, record("clicks", 2)])
    assert sink.read_releases("clicks", T0 + 2 * HOUR) == [record("clicks", 0), new]
