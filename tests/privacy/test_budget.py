import math

import numpy as np
import pytest

from privconv_plugin.errors import InputError
from privconv_plugin.privacy.budget import Budget

NOT_NUMBERS = [None, "1e-6", True, 1j, [0.1], math.nan, math.inf, -math.inf]


@pytest.mark.parametrize("epsilon", [0, -1, 1e-7, 1e13, 10**400, *NOT_NUMBERS], ids=str)
def test_a_bad_epsilon_is_refused(epsilon):
    with pytest.raises(InputError, match="epsilon must be a number from"):
        Budget(epsilon, 1e-6)


@pytest.mark.parametrize("delta", [0, 1, 0.6, -1e-6, 1e-101, np.float32(0), *NOT_NUMBERS], ids=str)
def test_a_bad_delta_is_refused(delta):
    with pytest.raises(InputError, match="delta must be a number from"):
        Budget(1, delta)


def test_any_real_number_becomes_a_float():
    budget = Budget(epsilon=np.int64(2), delta=np.float32(0.25))
    assert budget == Budget(2.0, 0.25)
    assert (type(budget.epsilon), type(budget.delta)) == (float, float)


def test_a_budget_cannot_be_changed_after_its_check():
    with pytest.raises(AttributeError):
        Budget(1, 1e-6).epsilon = 0
