"""Lost sinks, lost ledgers and lost events."""

import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from privconv_plugin.errors import InputError, RefusalError
from privconv_plugin.operations.recovery import republish, resume, skip
from tests.pipeline.dashboard import AVERAGE, FILTERS, ORACLES, RECENT, SWING, TREND
from tests.support.streams.workspace_fixtures import clicks, hour

NEGLIGIBLE = {"epsilon": 1e9, "delta": 1e-6}


def wipe_sink(workspace):
    for file in workspace.folder.glob("private*.csv"):
        file.unlink()


def test_republish_rebuilds_a_wiped_sink_from_the_ledger_alone(any_workspace):
    last = {"filters": FILTERS, "source": any_workspace.campaigns("spring", "autumn")}
    any_workspace.run(2, filters=FILTERS)
    any_workspace.run(3, filters=FILTERS, budget={"epsilon": 2, "delta": 1e-6})
    any_workspace.run(4, filters=FILTERS, mechanism="stream", protect={"events": 2})
    any_workspace.run(6, **last)
    before, status = any_workspace.published(), any_workspace.status(**last)
    records = (any_workspace.folder / "private_releases.csv").read_bytes()
    wipe_sink(any_workspace)
    any_workspace.events.unlink()

    assert republish(any_workspace.config(**last), any_workspace.ledger) == 6

    assert any_workspace.published().select(before.columns).equals(before)
    assert (any_workspace.folder / "private_releases.csv").read_bytes() == records
    assert replace(any_workspace.status(**last), behind_seconds=status.behind_seconds) == status


def test_republish_backfills_a_new_linear_filter_but_not_volatility(workspace):
    workspace.run(3, budget=NEGLIGIBLE)
    recent = workspace.series("recent")
    workspace.events.unlink()

    republish(workspace.config(filters=[RECENT, AVERAGE, TREND, SWING]), workspace.ledger)

    counts = clicks(600)[:180].astype(float)
    for name in ("average", "trend"):
        np.testing.assert_allclose(workspace.series(name), ORACLES[name](counts), atol=0.01)
    assert (workspace.series("recent") == recent).all()
    assert "swing" not in workspace.published().columns


def test_republish_keeps_the_settings_that_a_filter_had_at_the_time(workspace):
    edited = {"filters": [RECENT | {"half_life": "2m"}]}
    workspace.run(2)
    workspace.run(3, **edited)
    before = workspace.published()
    republish(workspace.config(**edited), workspace.ledger)
    assert workspace.published().equals(before)


def test_republish_since_leaves_out_older_points(workspace):
    workspace.run(4, filters=[RECENT, TREND])
    before = workspace.published()
    wipe_sink(workspace)
    assert republish(workspace.config(filters=[RECENT, TREND]), workspace.ledger, hour(2)) == 2
    assert workspace.published().equals(before.filter(pl.col("minute") >= 120))


def test_republish_without_a_release_names_the_ledger(workspace):
    with pytest.raises(RefusalError, match=r"ledger\.sqlite holds no release of clicks"):
        republish(workspace.config(), workspace.ledger)


@pytest.mark.parametrize("name", ["clicks", "renamed"])
def test_a_lost_ledger_is_refused_until_it_is_resumed(workspace, name):
    workspace.run(2, budget=NEGLIGIBLE)
    before = workspace.published()
    workspace.ledger = f"sqlite:///{workspace.folder / 'new.sqlite'}"
    settings = {"name": name, "budget": NEGLIGIBLE}
    config = workspace.config(**settings)

    with pytest.raises(RefusalError, match=r"releases up to 2026-01-01T02:00:00Z.*privconv resume"):
        workspace.run(4, **settings)
    assert resume(config, workspace.ledger, dry_run=True) == range(2)
    assert workspace.status(**settings).released_until is None
    assert resume(config, workspace.ledger) == range(2)
    assert workspace.run(4, **settings).released == 2

    assert workspace.published().filter(pl.col("minute") < 120).equals(before)
    afresh = ORACLES["recent"](clicks(600)[120:240])
    np.testing.assert_allclose(workspace.series("recent")[120:], afresh, atol=0.01)
    elsewhere = {"name": "copy", "sink": {"path": str(workspace.folder / "copy.csv")}}
    with pytest.raises(RefusalError, match="already used from 2026-01-01T00:00:00Z"):
        workspace.run(1, **elsewhere)


def test_a_restored_ledger_is_refused_and_resumes_with_fresh_noise(workspace):
    ledger, backup = workspace.folder / "ledger.sqlite", workspace.folder / "backup"
    workspace.run(2, filters=[RECENT, TREND])
    shutil.copy(ledger, backup)
    workspace.run(4, filters=[RECENT, TREND])
    before = workspace.published()
    shutil.copy(backup, ledger)
    config = workspace.config(filters=[RECENT, TREND])

    with pytest.raises(RefusalError, match="privconv resume"):
        workspace.run(5, filters=[RECENT, TREND])
    with pytest.raises(RefusalError, match="privconv resume"):
        republish(config, workspace.ledger)
    assert resume(config, workspace.ledger) == range(2, 4)
    workspace.run(5, filters=[RECENT, TREND])

    assert workspace.published().filter(pl.col("minute") < 240).equals(before)
    assert [windows for windows, _ in workspace.designs()] == [range(2), range(4, 5)]
    assert resume(config, workspace.ledger) == range(5, 5)


def test_skipped_windows_are_never_released_and_filters_start_afresh(any_workspace):
    settings = {"filters": [RECENT, TREND, SWING], "budget": NEGLIGIBLE}
    config = any_workspace.config(**settings)
    any_workspace.run(2, **settings)
    assert skip(config, hour(3.5), any_workspace.ledger, dry_run=True) == range(2, 4)
    assert any_workspace.status(**settings).skipped == 0
    assert skip(config, hour(3.5), any_workspace.ledger) == range(2, 4)
    assert any_workspace.run(6, **settings).released == 2

    status = any_workspace.status(**settings)
    assert (status.released, status.published, status.skipped) == (4, 4, 2)
    counts = clicks(600).astype(float)
    for name in ("recent", "trend", "swing"):
        expected = np.r_[ORACLES[name](counts[:120]), ORACLES[name](counts[240:360])]
        np.testing.assert_allclose(any_workspace.series(name), expected, atol=0.01, err_msg=name)


def test_the_future_cannot_be_skipped(workspace):
    with pytest.raises(InputError, match="in the future"):
        skip(workspace.config(), datetime.now(UTC) + timedelta(days=1), workspace.ledger)


@pytest.mark.parametrize("order", [1, -1], ids=["added", "removed"])
def test_republish_keeps_the_tags_that_a_window_had(workspace, order):
    both = workspace.source(group_by={"campaign": ["spring", "summer"], "site": ["shop"]})
    first, second = [workspace.source(), both][::order]
    workspace.run(2, source=first)
    workspace.run(3, source=second)
    before = workspace.published()
    wipe_sink(workspace)
    republish(workspace.config(source=second), workspace.ledger)
    assert workspace.published().equals(before)
    assert workspace.run(4, source=second).released == 1


def test_a_new_name_does_not_get_past_a_restored_ledger(workspace):
    ledger, backup = workspace.folder / "ledger.sqlite", workspace.folder / "backup"
    workspace.run(2)
    shutil.copy(ledger, backup)
    workspace.run(5)
    shutil.copy(backup, ledger)
    renamed = {"name": "renamed", "start": hour(2).isoformat()}
    with pytest.raises(RefusalError, match="`privconv resume` on clicks, or on renamed"):
        workspace.run(6, **renamed)
    assert resume(workspace.config(**renamed), workspace.ledger) == range(3)
    assert workspace.run(6, **renamed).released == 1


def test_streams_that_share_a_sink_each_resume_at_their_own_place(workspace):
    spring, summer = (
        {"name": name, "source": workspace.campaigns(name)} for name in ("spring", "summer")
    )
    workspace.run(1, **spring)
    workspace.run(4, **summer)
    workspace.ledger = f"sqlite:///{workspace.folder / 'new.sqlite'}"
    assert resume(workspace.config(**spring), workspace.ledger) == range(1)
    with pytest.raises(RefusalError, match="`privconv resume` on summer"):
        workspace.run(4, **spring)
    assert resume(workspace.config(**summer), workspace.ledger) == range(4)
    assert workspace.run(4, **spring).released == 3
