import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from privconv_plugin.arrays import power_response
from privconv_plugin.mechanisms import shaping
from privconv_plugin.mechanisms.stream_noise import StreamNoise
from privconv_plugin.mechanisms.whitening import NotMinimumPhaseError, whitening_taps
from tests.support.oracles.array_streams import MU, ONE_EVENT, SMALL_FILTERS, minutes, stream_design


def root_pairs(least, most):
    return st.tuples(st.floats(least, most), st.floats(0, np.pi))


def taps_with(pairs):
    roots = [radius * np.exp(sign * 1j * angle) for radius, angle in pairs for sign in (1, -1)]
    return np.poly(roots).real


def inverse_by_recursion(taps, length):
    return scipy.signal.lfilter([1.0], taps, scipy.signal.unit_impulse(length))


@given(st.lists(root_pairs(0.05, 0.9), min_size=1, max_size=3), st.floats(0.01, 100))
def test_the_norm_is_that_of_the_true_inverse_rounded_up(pairs, gain):
    taps = gain * taps_with(pairs)
    true = np.linalg.norm(inverse_by_recursion(taps, 5_000))
    assert true <= np.linalg.norm(whitening_taps(taps)) <= true * (1 + 3e-5)


@pytest.mark.parametrize("root", [0.999, -0.999])
def test_a_slow_inverse_is_followed_to_its_end(root):
    true = (1 - root**2) ** -0.5
    assert true <= np.linalg.norm(whitening_taps(np.array([1, -root]))) <= true * (1 + 3e-5)


@given(st.lists(root_pairs(0.05, 0.9), max_size=2), root_pairs(1.001, 5))
def test_one_root_outside_the_circle_is_rejected(inside, outside):
    with pytest.raises(NotMinimumPhaseError, match="no privacy"):
        whitening_taps(taps_with([*inside, outside]))


@pytest.mark.parametrize(
    "taps",
    [[1, -1], [1, 0, 1], [1, -1.000001], [0.5, 1], [0, 1], [0], [1, np.nan], [np.nan], [np.inf]],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_no_noise_is_calibrated_on_taps_without_a_stable_inverse(taps):
    with pytest.raises(NotMinimumPhaseError):
        StreamNoise.calibrated(np.array(taps, dtype=float), MU, minutes(60), ONE_EVENT)


def test_the_spectrum_alone_cannot_tell_safe_taps_from_their_reversal():
    safe = taps_with([(0.7, 1), (0.5, 2)])
    np.testing.assert_allclose(power_response(safe, 64), power_response(safe[::-1], 64))
    whitening_taps(safe)
    with pytest.raises(NotMinimumPhaseError):
        whitening_taps(safe[::-1])


@pytest.mark.parametrize("horizon", [1, 2, 7, 64, 1440])
def test_restarting_noise_needs_its_inverse_over_one_period_only(horizon):
    taps = shaping.square_root_taps(horizon)
    found = whitening_taps(taps, horizon)
    true = inverse_by_recursion(taps, horizon)
    np.testing.assert_allclose(found, true, rtol=3e-5)
    assert np.linalg.norm(found) >= np.linalg.norm(true)
    np.testing.assert_allclose(np.convolve(true, true)[:horizon], 1)


@pytest.mark.parametrize("name", ["exponential", "average", "trend", "cycle", "band", "fir"])
def test_designed_taps_have_every_root_inside_the_circle(name):
    taps = stream_design([SMALL_FILTERS[name]], minutes(12))["counts"].taps
    assert len(taps) > 1
    assert np.abs(np.roots(taps)).max() < 1


def test_shaping_passes_over_cuts_that_fail_verification(monkeypatch):
    unsafe, safe = np.array([0.5, 1.0]), np.array([1.0, 0.5])
    monkeypatch.setattr(shaping, "_cuts", lambda *_: ([unsafe, safe], True))
    assert shaping.shape_noise(np.ones, 10) is safe
    monkeypatch.setattr(shaping, "_cuts", lambda *_: ([unsafe], True))
    assert shaping.shape_noise(np.ones, 10).tolist() == [1]
