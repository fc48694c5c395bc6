import math

import mpmath
import numpy as np
import pytest
import scipy

from privconv_plugin.audit import evidence
from privconv_plugin.audit.evidence import Attack, attack, least_epsilon, least_mu, least_rate

MANY = 10**12


@pytest.mark.parametrize(("count", "trials"), [(1, 10), (10, 10), (70, 1000), (999, 1000)])
def test_a_limit_is_wrong_with_exactly_its_share_of_the_false_alarm_rate(count, trials):
    rate = mpmath.mpf(least_rate(count, trials))
    at_least_count = mpmath.fsum(
        mpmath.binomial(trials, k) * rate**k * (1 - rate) ** (trials - k)
        for k in range(count, trials + 1)
    )
    share = evidence.FALSE_ALARM / evidence._MOST_LIMITS
    assert float(at_least_count) == pytest.approx(share, rel=1e-6)


def test_a_test_that_knows_nothing_shows_nothing():
    useless = [Attack(0, 0, 1000), Attack(500, 500, 1000), Attack(10, 900, 1000)]
    assert (least_mu(useless, 1, "gaussian"), least_epsilon(useless, 1, 1e-6)) == (0, 0)


@pytest.mark.parametrize(("noise", "law"), [("gaussian", "norm"), ("laplace", "laplace")])
def test_the_best_test_of_a_small_shift_reaches_mu_from_below(noise, law):
    hit = getattr(scipy.stats, law).cdf(0.01)
    best = Attack(round(hit * MANY), round((1 - hit) * MANY), MANY)
    assert 0.0099 < least_mu([best], 2, noise) <= 0.01


def test_randomised_response_reaches_epsilon_from_below():
    truthful = round(MANY * math.e / (1 + math.e))
    assert 0.999 < least_epsilon([Attack(truthful, MANY - truthful, MANY)], 1, 1e-9) <= 1


def test_a_test_learns_to_subtract_noise_that_it_sees_twice():
    noise = np.random.default_rng(0).normal(size=(2000, 2, 1))
    view = noise + np.array([[0.01, 0], [0, 0]])
    assert attack([[view[:1000]]], [[view[1000:1400]], [view[1400:]]])[0] == Attack(1000, 0, 1000)
