"""Budget belongs to the data, not to a stream's name."""

import math

import pytest
import scipy

from privconv_plugin.errors import RefusalError
from privconv_plugin.operations.check import check_stream


def second(workspace, name="copy", **overrides):
    return {"name": name, "sink": {"path": str(workspace.folder / f"{name}.csv")}} | overrides


def capped(epsilon, cap):
    return {"epsilon": epsilon, "delta": 1e-6, "cap": {"epsilon": cap, "delta": 1e-6}}


def epsilon_of_equal_streams(count):
    """Each costs ε = 1 at δ = 1e-6. From the Gaussian mechanism's exact curve."""
    cdf = scipy.stats.norm.cdf

    def excess(mu, epsilon):
        return cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * cdf(-mu / 2 - epsilon / mu) - 1e-6

    mu = scipy.optimize.brentq(excess, 0.1, 1, args=(1,)) * math.sqrt(count)
    return scipy.optimize.brentq(lambda epsilon: excess(mu, epsilon), 1, 5)


@pytest.mark.parametrize(
    "edit",
    [{}, {"start": "2026-01-01T01:30:00Z"}, {"start": "2025-12-31T00:00:00Z"}, {"step": "5m"}],
)
def test_a_copy_over_the_same_events_is_refused(any_workspace, edit):
    any_workspace.run(2)
    copy = second(any_workspace, **edit)
    with pytest.raises(RefusalError, match=r"clicks already used .* `start: 2026-01-01T02:00:00Z`"):
        any_workspace.run(4, **copy)
    assert any_workspace.status(**copy).released == 0
    assert not (any_workspace.folder / "copy.csv").exists()
    findings = check_stream(any_workspace.config(**copy), any_workspace.ledger)
    assert [found.part for found in findings if found.result == "failed"] == ["ledger"]


def test_another_path_to_the_same_file_buys_nothing(workspace):
    workspace.run(2)
    link = workspace.folder / "link.csv"
    link.symlink_to(workspace.events)
    with pytest.raises(RefusalError, match="already used"):
        workspace.run(2, **second(workspace, source=workspace.source(path=str(link))))


def test_another_time_column_of_the_same_file_buys_nothing(workspace):
    workspace.events.write_text(
        "time,paid_at,campaign,count\n2026-01-01T00:10:00Z,2026-01-01T03:10:00Z,spring,1\n"
    )
    workspace.run(2)
    later = second(workspace, start="2026-01-01T03:00:00Z", source=workspace.source(time="paid_at"))
    with pytest.raises(RefusalError, match="another time column"):
        workspace.run(4, **later)


def test_a_successor_takes_over_and_the_old_stream_is_then_refused(any_workspace):
    any_workspace.run(2)
    assert any_workspace.run(4, **second(any_workspace, start="2026-01-01T02:00:00Z")).released == 2
    with pytest.raises(RefusalError, match="copy already used"):
        any_workspace.run(3)


def test_disjoint_events_each_get_the_whole_budget(any_workspace):
    any_workspace.run(2)
    autumn = second(any_workspace, source=any_workspace.campaigns("autumn"))
    assert any_workspace.run(2, **autumn).released == 2
    assert [span.streams for span in any_workspace.status().spent] == [["clicks"]]


@pytest.mark.parametrize(
    "source",
    [
        {"group_by": {"campaign": ["autumn", "summer"]}},
        {"group_by": {"campaign": ["autumn"]}, "other": True},
        {"group_by": {"campaign": "discover"}},
        {"group_by": {"site": ["shop"]}},
        {"group_by": {}, "aggregate": "count"},
    ],
)
def test_events_that_might_be_shared_are_refused(workspace, source):
    workspace.run(2)
    with pytest.raises(RefusalError, match="already used"):
        workspace.run(2, **second(workspace, source=workspace.source(**source)))


def test_a_running_stream_cannot_grow_into_another_streams_events(workspace):
    workspace.run(1)
    workspace.run(3, **second(workspace, source=workspace.campaigns("autumn")))
    with pytest.raises(RefusalError, match="copy already used"):
        workspace.run(2, source=workspace.campaigns("spring", "autumn"))


def test_capped_streams_share_until_their_composed_cost_passes_the_cap(any_workspace):
    two, three = epsilon_of_equal_streams(2), epsilon_of_equal_streams(3)
    budget = capped(1, (two + three) / 2)
    any_workspace.run(3, budget=budget)
    any_workspace.run(2, **second(any_workspace, budget=budget))

    shared, alone = any_workspace.status(budget=budget).spent
    assert (shared.streams, alone.streams) == (["clicks", "copy"], ["clicks"])
    assert shared.epsilon == pytest.approx(two, rel=1e-4)
    assert alone.epsilon == 1
    with pytest.raises(RefusalError, match=f"Together they cost ε = {three:.4g}"):
        any_workspace.run(2, **second(any_workspace, "third", budget=budget))


def test_every_stream_must_declare_a_cap_and_the_lowest_one_binds(workspace):
    workspace.run(2)
    generous = second(workspace, budget=capped(1, 10))
    with pytest.raises(RefusalError, match=r"add a `budget\.cap` to clicks"):
        workspace.run(2, **generous)
    workspace.run(2, budget=capped(1, 1.2))
    with pytest.raises(RefusalError, match="over the cap of clicks"):
        workspace.run(2, **generous)
    workspace.run(2, budget=capped(1, 2))
    assert workspace.run(2, **generous).released == 2


def test_streams_that_share_no_event_with_each_other_do_not_add_up(workspace):
    budget = capped(1, epsilon_of_equal_streams(2) + 0.01)
    for campaign in ("spring", "summer"):
        own = second(workspace, campaign, source=workspace.campaigns(campaign), budget=budget)
        workspace.run(1, **own)
    assert workspace.run(1, budget=budget).released == 1


def test_costs_are_added_only_for_the_same_unit(any_workspace):
    settings = {"budget": capped(1, 2), "protect": {"events": 50}}
    any_workspace.run(1, **settings)
    for edit in ({"protect": {}}, {"protect": {"events": 5}}, {"window": "30m"}):
        with pytest.raises(RefusalError, match="costs cannot be added"):
            any_workspace.run(1, **second(any_workspace, **settings | edit))
    assert any_workspace.run(1, **second(any_workspace, **settings)).released == 1


@pytest.mark.parametrize("spelling", ["site", "Site"])
def test_disjoint_events_do_not_make_disjoint_people(workspace, spelling):
    protect = {"person": "site", "max_events": 2}
    workspace.run(1, protect=protect | {"person": spelling})
    autumn = second(workspace, source=workspace.campaigns("autumn"), protect=protect)
    with pytest.raises(RefusalError, match="would spend on people"):
        workspace.run(1, **autumn)
