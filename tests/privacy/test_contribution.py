"""The bounds against every placement and sign of a unit's events in a small window."""

import itertools
import math

import numpy as np
import pytest
import scipy

from privconv_plugin.privacy.contribution import Contribution

STEPS = 3
WHITENERS = {
    "white": [1.0],
    "smooth": [1.0, 0.8, 0.6, 0.4, 0.3, 0.2, 0.1],
    "alternating": [1.0, -0.9, 0.7, -0.2],
    "echo": [1.0, 0.0, 0.9, 0.0, 0.0, -0.8],
}
BOUNDS = [
    (events, per_group, per_step)
    for events in range(1, 5)
    for per_group in range(1, events + 1)
    for per_step in range(1, per_group + 1)
]


def autocorrelation(whitener):
    return np.correlate(whitener, whitener, "full")[len(whitener) - 1 :]


def worst_norm(unit, whitener, windows=1):
    """The largest whitened norm of a change that keeps to the bounds in every window."""
    moves = np.array(
        list(itertools.product(range(-unit.per_step, unit.per_step + 1), repeat=STEPS))
    )
    moves = moves[np.abs(moves).sum(axis=1) <= unit.per_group]
    changes = moves[np.array(list(itertools.product(range(len(moves)), repeat=windows)))]
    matrix = scipy.linalg.convolution_matrix(whitener, STEPS * windows)
    squares = ((changes.reshape(len(changes), -1) @ matrix.T) ** 2).sum(axis=1)
    one_group = {}
    for used, square in zip(map(tuple, np.abs(changes).sum(axis=2)), squares, strict=True):
        one_group[used] = max(one_group.get(used, 0.0), square)
    best = {(0,) * windows: 0.0}
    for _ in range(unit.events * windows):
        for (used, square), (more, extra) in itertools.product(
            list(best.items()), one_group.items()
        ):
            total = tuple(a + b for a, b in zip(used, more, strict=True))
            if max(total) <= unit.events:
                best[total] = max(best.get(total, 0.0), square + extra)
    return unit.size * math.sqrt(max(best.values()))


@pytest.mark.parametrize("name", WHITENERS)
def test_sensitivity_covers_every_placement(name):
    for bounds in BOUNDS:
        unit = Contribution(*bounds, size=2.5)
        claimed = unit.sensitivity(autocorrelation(WHITENERS[name]), STEPS)
        worst = worst_norm(unit, WHITENERS[name])
        assert worst <= claimed * (1 + 1e-12) <= 1.25 * worst, unit
        if unit.per_step == unit.per_group:
            assert claimed == pytest.approx(worst), unit


@pytest.mark.parametrize("name", WHITENERS)
@pytest.mark.parametrize("bounds", [(1, 1, 1), (2, 1, 1), (2, 2, 1), (3, 2, 2)])
@pytest.mark.parametrize("windows", [1, 2, 3])
def test_growth_covers_a_unit_active_in_several_windows(name, bounds, windows):
    unit, lags = Contribution(*bounds), autocorrelation(WHITENERS[name])
    growth = unit.growth(lags, (STEPS, STEPS), windows)
    assert math.sqrt(windows) <= growth <= windows
    claimed = growth * unit.sensitivity(lags, STEPS)
    assert worst_norm(unit, WHITENERS[name], windows) <= claimed * (1 + 1e-12)


def test_correlated_noise_costs_more_than_the_root_of_the_windows():
    unit, smooth = Contribution(), WHITENERS["smooth"]
    assert worst_norm(unit, smooth, 2) > 1.3 * math.sqrt(2) * worst_norm(unit, smooth)
    assert unit.growth(np.ones(1), (STEPS, STEPS), 9) == 3
