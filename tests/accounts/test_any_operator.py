"""Whatever an operator does, no event or person costs more than `status` states, or than a cap.

`OPERATORS=500 pytest tests/accounts` lets that many more operators play.
"""

import os
import random
from dataclasses import replace

import pytest

from privconv_plugin.accounts import admission, stream, terms, units
from privconv_plugin.accounts.datasets import home_of
from privconv_plugin.operations import status
from privconv_plugin.pipeline import account
from privconv_plugin.pipeline.membership import membership
from privconv_plugin.pipeline.release import commit
from privconv_plugin.privacy.randomness import Seed
from tests.support.operator.edits import EDITS
from tests.support.operator.oracle import BrokenPromiseError
from tests.support.operator.player import CHORES, Operator
from tests.support.operator.watching import Watcher


@pytest.fixture
def play(tmp_path, monkeypatch):
    watcher = Watcher(monkeypatch)

    def play(seed, moves, turns):
        draws = random.Random(seed)
        monkeypatch.setattr(Seed, "fresh", lambda: Seed(draws.randbytes(32)))
        operator = Operator(tmp_path / str(seed), seed, moves, watcher)
        try:
            operator.play(turns)
        except Exception as error:
            error.add_note("\n".join(operator.diary))
            raise
        return operator

    return play


@pytest.mark.parametrize("seed", range(10 + int(os.environ.get("OPERATORS", "0"))))
def test_no_operator_spends_more_than_is_stated(play, seed):
    """Each has a few habits, since a fault needs the same few moves to meet."""
    rng = random.Random(seed)
    moves = [*rng.sample(sorted(EDITS), 4), *rng.sample(CHORES, 3), "cap", "copy"]
    assert play(seed, moves, turns=8).oracle.windows


def test_the_oracle_finds_all_that_two_streams_spend(play):
    operator = play(0, ["cap", "copy"], turns=4)
    assert len({window.stream for window in operator.oracle.windows}) > 1
    assert operator.oracle.tightest == pytest.approx(1, abs=0.01)


def a_file_is_known_by_its_path(patch):
    patch(account, "marks_of", lambda source, *_: {home_of(source)})


def fields_are_different_events(patch):
    patch(stream, "_events_in", lambda source: source.scope)


def any_aggregates_compose(patch):
    patch(units.Unit, "composes_with", lambda self, other, *_: type(self) is type(other))


def status_states_todays_unit(patch):
    def read_spending(history):
        unit = history.epochs()[-1].terms.unit.name
        return tuple(replace(span, unit=unit) for span in real(history))

    real = status.account.read_spending
    patch(status.account, "read_spending", read_spending)


def rows_may_move_in_time(patch):
    patch(admission, "_agrees", lambda *_: True)


def other_keeps_the_bound_per_group(patch):
    def unit_of(config):
        source = config.source.model_copy(update={"other": None})
        return units.unit_of(config.model_copy(update={"source": source}))

    patch(terms, "unit_of", unit_of)


def other_outlives_discovery(patch):
    patch(commit, "membership", lambda config, members, _: membership(config, members, None))


def caps_are_not_added_up(patch):
    patch(admission.Overlap, "cost", property(lambda overlap: overlap.claims[0].cost))


FAULTS = [
    (a_file_is_known_by_its_path, "relink copy", "has cost"),
    (a_file_is_known_by_its_path, "move copy", "has cost"),
    (fields_are_different_events, "field copy", "has cost"),
    (any_aggregates_compose, "cap aggregate copy", "has cost"),
    (status_states_todays_unit, "protect", "states .* has cost"),
    (rows_may_move_in_time, "time_format", "has cost"),
    (rows_may_move_in_time, "zone", "has cost"),
    (other_keeps_the_bound_per_group, "protect other", "has cost"),
    (other_outlives_discovery, "other discover", "which no event has"),
    (caps_are_not_added_up, "cap copy", "has cost"),
]


@pytest.mark.parametrize(("fault", "moves", "complaint"), FAULTS)
def test_an_operator_comes_upon_a_planted_fault(play, monkeypatch, fault, moves, complaint):
    fault(monkeypatch.setattr)
    with pytest.raises(BrokenPromiseError, match=complaint):  # noqa: PT012
        for seed in range(40):
            play(seed, moves.split(), turns=4)
