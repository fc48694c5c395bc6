import hashlib
import hmac
import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import scipy
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from privconv_plugin.privacy.randomness import Seed

SEED = Seed(bytes(range(32)))
CHANNEL = "counts/Zürich"
FALSE_ALARM = 1e-9
DISTRIBUTIONS = {"normal": scipy.stats.norm, "laplace": scipy.stats.laplace}


def documented_word(number):
    key = hmac.new(SEED.secret, CHANNEL.encode("utf-8"), hashlib.sha256).digest()
    aes = Cipher(algorithms.AES256(key), modes.ECB()).encryptor()
    block = aes.update((number // 2).to_bytes(16, "big"))
    return int.from_bytes(block[8:] if number % 2 else block[:8], "little")


def documented_probability(number):
    word = documented_word(number)
    if word < 2**48:
        return documented_probability(number + 2**65) / 2**16
    return (word // 2 + mpmath.mpf(0.5)) / 2**64


@mpmath.workdps(50)
def documented_draws(number):
    probability = documented_probability(number)
    sign = -1 if documented_word(number) % 2 else 1
    return (
        float(sign * mpmath.sqrt(2) * mpmath.erfinv(2 * probability - 1)),
        float(sign * mpmath.log(2 * probability)),
    )


def test_draws_follow_the_documented_expansion():
    count = 400_000
    far = np.flatnonzero(SEED.words(CHANNEL, count) < 2**48).tolist()
    assert far, "the rule for the far tail must be exercised"
    normal, laplace = SEED.normal(CHANNEL, count), SEED.laplace(CHANNEL, count)
    for number in [*range(20), *far, count - 1]:
        expected = documented_draws(number)
        assert (normal[number], laplace[number]) == pytest.approx(expected, rel=1e-13)
        assert SEED.normal(CHANNEL, 1, number)[0] == normal[number]


def test_the_stored_format_never_changes():
    """Ledgers hold seeds whose draws later windows regenerate."""
    assert SEED.words(CHANNEL, 2).tolist() == [15870674600092381880, 13534043888531445635]
    assert SEED.normal(CHANNEL, 2) == pytest.approx(
        [-0.17592738086400697, 0.3402317772340744], rel=1e-14
    )


@pytest.mark.parametrize("skip", [0, 1, 2, 7, np.int64(64)])
@pytest.mark.parametrize("count", [0, 1, 5])
def test_any_stretch_can_be_regenerated(skip, count):
    assert np.array_equal(SEED.normal("a", count, skip), SEED.normal("a", 80)[skip : skip + count])


@pytest.mark.parametrize("kind", DISTRIBUTIONS)
@pytest.mark.parametrize(("scale", "accepted"), [(1, True), (0.7, False), (1.3, False)])
def test_draws_have_the_right_distribution(kind, scale, accepted):
    draws = scale * getattr(SEED, kind)("shape", 50_000)
    assert (scipy.stats.kstest(draws, DISTRIBUTIONS[kind].cdf).pvalue > FALSE_ALARM) == accepted


@pytest.mark.parametrize("kind", DISTRIBUTIONS)
@pytest.mark.parametrize(("scale", "accepted"), [(1, True), (0.7, False), (1.3, False)])
def test_the_redrawn_tail_has_the_right_weight(kind, scale, accepted):
    count, chance = 4_000_000, 2.0**-17
    draws = scale * getattr(SEED, kind)("tails", count)
    beyond = int((np.abs(draws) > DISTRIBUTIONS[kind].isf(chance / 2)).sum())
    assert (scipy.stats.binomtest(beyond, count, chance).pvalue > FALSE_ALARM) == accepted


def test_the_tails_reach_past_the_smallest_delta():
    class Unlucky(Seed):
        def words(self, channel, count, skip=0):
            return np.zeros(count, dtype=np.uint64)

    assert -38 < Unlucky(b"").normal("a", 1)[0] < -37
    assert -745 < Unlucky(b"").laplace("a", 1)[0] < -690


def test_channels_seeds_and_neighbouring_draws_are_uncorrelated():
    count = 50_000
    limit = scipy.stats.norm.isf(FALSE_ALARM / 6) / math.sqrt(count)
    draws = SEED.normal("a", count)
    others = [SEED.normal("b", count), Seed(bytes(32)).normal("a", count)]
    for other in [*others, SEED.normal("a", count, 1)]:
        assert abs(np.mean(draws * other)) < limit
        assert abs(np.mean(draws * (other + 0.3 * draws))) > limit


FORKS = """
import os
from privconv_plugin.privacy.randomness import Seed

Seed.fresh().normal("a", 4)
for _ in range(2):
    if os.fork() == 0:
        print(Seed.fresh().secret.hex(), flush=True)
        os._exit(0)
    os.wait()
print(Seed.fresh().secret.hex())
"""


def test_forked_workers_get_different_seeds():
    run = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, check=True)
    assert [len(bytes.fromhex(secret)) for secret in set(run.stdout.split())] == [32, 32, 32]


def test_a_seed_does_not_print():
    assert repr(SEED) == str(SEED) == "Seed()"
