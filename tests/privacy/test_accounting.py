import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from privconv_plugin.privacy.accounting import (
    Cost,
    affordable_mu,
    compose,
    concentrated_log_delta,
)
from privconv_plugin.privacy.budget import DELTA_RANGE, EPSILON_RANGE, Budget

EPSILONS = [*EPSILON_RANGE, 1e-5, 1e-4, 0.001, 0.03, 0.3, 1, 3, 10, 50, 700, 1e4, 1e6, 1e8, 1e10]
DELTAS = [*DELTA_RANGE, 1e-60, 1e-30, 1e-12, 1e-9, 1e-6, 1e-3, 0.1]


def log_uniform(low, high):
    exponents = st.floats(math.log(low), math.log(high))
    return exponents.map(lambda exponent: min(max(math.exp(exponent), low), high))


budgets = st.builds(Budget, log_uniform(*EPSILON_RANGE), log_uniform(*DELTA_RANGE))


@mpmath.workdps(60)
def gaussian_delta(mu, epsilon):
    mu, epsilon = mpmath.mpf(mu), mpmath.mpf(epsilon)
    return mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * mpmath.ncdf(
        -mu / 2 - epsilon / mu
    )


@mpmath.workdps(50)
def concentrated_delta(mu, epsilon):
    """The least over orders a of exp((a − 1)(aρ − ε))·(1 − 1/a)^a / (a − 1), which is convex."""
    rho, low, high = mpmath.mpf(mu) ** 2 / 2, mpmath.mpf("1e-30"), mpmath.mpf("1e30")
    for _ in range(60):
        middle = mpmath.sqrt(low * high)
        slope = (2 * middle + 1) * rho - epsilon + mpmath.log(middle / (middle + 1))
        low, high = (middle, high) if slope < 0 else (low, middle)
    order = 1 + low
    return mpmath.exp(low * (order * rho - epsilon)) * (low / order) ** order / low


def papers_mu(budget):
    return budget.epsilon / math.sqrt(2 * math.log(1 / budget.delta))


def check_gaussian(budget):
    mu = affordable_mu(budget)
    assert gaussian_delta(mu, budget.epsilon) <= budget.delta, budget
    assert gaussian_delta(mu * (1 + 1e-6), budget.epsilon) > budget.delta, budget
    assert Cost(mu).fits(budget), budget
    assert not Cost(mu * (1 + 1e-6)).fits(budget), budget


def check_laplace(budget):
    mu = affordable_mu(budget, "laplace")
    assert concentrated_delta(mu, budget.epsilon) <= budget.delta, budget
    assert mu <= papers_mu(budget) * (1 + 1e-12), budget
    if mu < papers_mu(budget) * (1 - 1e-12):
        assert concentrated_delta(mu * (1 + 1e-5), budget.epsilon) > budget.delta, budget
    assert Cost(mu, noise="laplace").fits(budget), budget


@pytest.mark.parametrize("check", [check_gaussian, check_laplace])
@pytest.mark.parametrize("epsilon", EPSILONS)
def test_calibration_is_safe_and_tight_across_the_ranges(check, epsilon):
    for delta in DELTAS:
        check(Budget(epsilon, delta))


@given(budgets)
def test_calibration_is_safe_and_tight_between_the_grid_points(budget):
    check_gaussian(budget)
    check_laplace(budget)


def test_the_usual_budget():
    budget = Budget(1, 1e-6)
    assert 1 / affordable_mu(budget) == pytest.approx(4.2247, abs=1e-4)
    assert affordable_mu(budget, "laplace") == pytest.approx(papers_mu(budget), rel=1e-14)


def test_the_papers_scale_is_dropped_where_it_is_unsafe():
    budget = Budget(10, 1e-6)
    # Many small Laplace releases tend to the Gaussian curve.
    assert gaussian_delta(papers_mu(budget), 10) > 2e-6
    assert gaussian_delta(affordable_mu(budget, "laplace"), 10) < 1e-6


@given(log_uniform(1e-3, 100), st.floats(0, 12))
def test_the_zcdp_bound_is_valid_and_near_the_best_order(mu, deviations):
    epsilon = mu**2 / 2 + deviations * mu
    bound, best = concentrated_log_delta(mu, epsilon), concentrated_delta(mu, epsilon)
    assert bound >= mpmath.log(gaussian_delta(mu, epsilon))
    assert -1e-9 <= bound - mpmath.log(best) <= 1e-3


@pytest.mark.parametrize(
    ("noise", "oracle"), [("gaussian", gaussian_delta), ("laplace", concentrated_delta)]
)
@pytest.mark.parametrize("mu", [1e-5, 0.01, 0.2367, 1, 7, 300, 1e5])
def test_a_reported_epsilon_is_never_too_small(noise, oracle, mu):
    for delta in (1e-100, 1e-30, 1e-9, 1e-6):
        epsilon = Cost(mu, noise=noise).epsilon(delta)
        assert oracle(mu, epsilon) <= delta < oracle(mu, epsilon * (1 - 1e-4))


def test_delta_spent_on_selection_is_not_spent_again():
    assert Cost(0.2, delta=4e-7).epsilon(1e-6) == pytest.approx(Cost(0.2).epsilon(6e-7))
    assert Cost(0.2, delta=1e-6).epsilon(1e-6) == math.inf
    assert Cost(0.0).epsilon(1e-6) == 0


def test_costs_add_in_squares_and_take_the_weaker_curve():
    assert compose([Cost(3, 1e-7), Cost(4, 2e-7)]) == Cost(5, 3e-7)
    assert compose([Cost(3), Cost(4, noise="laplace")]) == Cost(5, noise="laplace")
    assert compose([]) == Cost(0)


def test_a_budget_split_and_put_together_still_fits():
    budget = Budget(1, 1e-6)
    shares = np.full(1000, 1e-3)
    assert compose(Cost(affordable_mu(budget) * math.sqrt(share)) for share in shares).fits(budget)
