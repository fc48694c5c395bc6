"""The checks catch bugs that are planted in the workers."""

import pytest

from tests.support.faults.checks import check_secrets, finish_and_check
from tests.support.faults.processes import Trap
from tests.support.faults.schedules import strand_write
from tests.support.faults.stream import EVENTS, PASSWORD, TOKEN, UNDECLARED


def test_publishing_before_the_commit_is_caught(faulty_stream):
    stream = faulty_stream()
    stream.bug = "publish_before_commit"
    stream.run(2, Trap("kill", "before_commit"))
    assert stream.published()
    # The product's second defence is the sink's record of releases.
    assert "does not hold" in stream.run(2).output
    stream.workers.pop()
    (stream.folder / "clicks_releases.csv").unlink()
    with pytest.raises(AssertionError, match="A causal value changed"):
        finish_and_check(stream, 2)


def test_a_stale_revision_is_caught(faulty_stream):
    stream = faulty_stream(store="influx")
    stream.bug = "forget_late_writes"
    arrive = strand_write(stream, 2)
    stream.run(4)
    arrive()
    with pytest.raises(AssertionError, match="A stale revision"):
        finish_and_check(stream, 4)


def test_a_partial_read_is_caught(faulty_stream):
    stream = faulty_stream()
    events = stream.folder / "events.csv"
    header, _, *rest = events.read_text().splitlines(keepends=True)
    events.write_text("".join([header, *rest]))
    with pytest.raises(AssertionError, match="Events are lost"):
        finish_and_check(stream, 2)


def test_a_second_allowance_is_caught(faulty_stream):
    stream = faulty_stream(people=True)
    stream.bug = "forget_people"
    stream.run(4)
    with pytest.raises(AssertionError, match="too many are kept"):
        finish_and_check(stream, 7)


def test_each_kind_of_leak_is_caught(faulty_stream):
    stream = faulty_stream(store="influx")
    stream.bug = "log_seeds"
    worker = stream.run(1)
    assert TOKEN in stream.store.proxy.requests[-1].headers["Authorization"]
    for output in (
        worker.output,
        TOKEN,
        PASSWORD,
        UNDECLARED,
        EVENTS[0][3],
        f"count={EVENTS[0][2]}.0",
    ):
        worker.output = output
        with pytest.raises(AssertionError, match="leaked"):
            check_secrets(stream)
