import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from privconv_plugin.privacy.grid import add_on_grid, grid_for

GRID = 2.0**-6


@given(st.floats(1e-9, 1e12))
def test_the_grid_is_a_power_of_two_far_below_the_noise(noise):
    grid = grid_for(noise)
    assert math.frexp(grid)[0] == 0.5
    assert noise / 512 < grid <= noise / 256 * (1 + 1e-12)


@given(st.floats(-1e15, 1e15), st.floats(-1e4, 1e4))
def test_the_sum_goes_to_the_nearest_step(value, noise):
    ticks = int(add_on_grid(np.array([value]), np.array([noise]), GRID)[0])
    exact = (Fraction(value) + Fraction(noise)) / Fraction(GRID)
    assert abs(ticks - exact) <= Fraction(1, 2) + Fraction(1, 10**9)


@pytest.mark.parametrize("count", [1, 12_345, 2**40 + 1, 2**53 - 1])
def test_the_rounded_noise_is_the_same_whatever_the_count(count):
    noise = np.random.default_rng(0).normal(0, 5, 10_000)
    alone = add_on_grid(np.zeros_like(noise), noise, GRID)
    ticks = add_on_grid(np.full_like(noise, count), noise, GRID)
    assert np.array_equal(ticks - count * 64, alone)


def test_huge_values_saturate_and_do_not_wrap():
    values = np.array([-np.inf, -1e308, -1e20, 1e20, 1e308, np.inf])
    ticks = add_on_grid(values, np.ones(6), GRID)
    assert ticks.tolist() == [64 - 2**61] * 3 + [64 + 2**61] * 3


def test_a_nan_counts_as_zero():
    assert add_on_grid(np.array([np.nan]), np.array([1.0]), GRID).tolist() == [64]
