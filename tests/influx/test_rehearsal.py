"""A preview reads InfluxDB as a release does, and writes nothing to it."""

from dataclasses import astuple

from privconv_plugin.ledger.database import ledger_exists
from privconv_plugin.preview.run import preview_stream
from tests.support.influx.rig import HOUR, MINUTE, T0


def test_it_finds_the_events_and_what_tags_and_fields_leave_out(rig):
    for at in (T0 - 5 * HOUR, T0 - 3 * HOUR):
        rig.write(
            f"clicks,campaign=spring,site=shop count=1i,status=200i {at}",
            f"clicks,campaign=spring,site=shop count=20i,status=500i {at + 1}",
            f"clicks,campaign=Summer,site=shop count=300i,status=200i {at}",
            f"clicks,campaign=spring,site=blog count=4000i,status=200i {at}",
        )
    found = preview_stream(rig.config({"where": {"site": "shop", "status": "200"}})).findings
    assert (found.windows, found.events_read, found.events_kept) == (3, 8642, 2)
    assert astuple(found.left_out) == (8040, 600, 0, 0)
    assert [(each.value, each.nearest) for each in found.missing_values] == [("summer", ["Summer"])]
    assert [gap.steps for gap in found.gaps] == [119]
    assert rig.points() == []
    assert not ledger_exists()


def test_counters_and_people(rig):
    rig.write(
        *(
            f"clicks,campaign=spring,user={user} count={1000 + 5 * n}i {T0 + n * MINUTE}"
            for n in range(20)
            for user in "ab"
        )
    )
    counter = preview_stream(rig.config({"aggregate": "counter"})).findings
    assert (counter.events_read, counter.events_kept, counter.looks_cumulative) == (190, 190, True)
    config = rig.config({"aggregate": "count"}, protect={"person": "user", "max_events": 3})
    people = preview_stream(config).findings
    assert (people.events_read, people.events_kept) == (40, 6)
