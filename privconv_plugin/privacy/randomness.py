"""Secure draws.

The expansion of a seed is part of the ledger's format, because later windows regenerate earlier
draws. Draw number i of channel c comes from bytes 8i to 8i+7 of the AES-256-CTR keystream whose
key is HMAC-SHA-256(seed, c) and whose counter starts at zero. Read as a little-endian integer, the
low bit is the sign and the other 63, plus one half and divided by 2⁶⁴, are a tail probability.
"""

import hmac
import secrets
from dataclasses import dataclass, field

import numpy as np
import scipy
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from privconv_plugin.arrays import Floats

_WORD_BYTES = 8


@dataclass(frozen=True)
class Seed:
    """As secret as the raw counts: whoever has it can subtract the noise."""

    secret: bytes = field(repr=False)

    @classmethod
    def fresh(cls) -> "Seed":
        return cls(secrets.token_bytes(32))

    def words(self, channel: str, count: int, skip: int = 0) -> NDArray[np.uint64]:
        """Uniform 64-bit integers number `skip` to `skip + count`."""
        key = hmac.digest(self.secret, channel.encode(), "sha256")
        block, spare = divmod(skip, 2)
        cipher = Cipher(algorithms.AES(key), modes.CTR(block.to_bytes(16, "big")))
        keystream = cipher.encryptor().update(bytes((spare + count) * _WORD_BYTES))
        return np.frombuffer(keystream, dtype="<u8")[spare:]

    def normal(self, channel: str, count: int, skip: int = 0) -> Floats:
        """Standard normal draws."""
        words = self.words(channel, count, skip)
        return _signed(scipy.special.ndtri(_tail_probability(words)), words)

    def laplace(self, channel: str, count: int, skip: int = 0) -> Floats:
        """Laplace draws of scale 1, hence of variance 2."""
        words = self.words(channel, count, skip)
        return _signed(np.log(2 * _tail_probability(words)), words)


def _tail_probability(words: NDArray[np.uint64]) -> Floats:
    # Working from the small side keeps full precision in both tails.
    probability = (words >> np.uint64(1)).view(np.int64).astype(np.float64)
    probability += 0.5
    probability *= 2.0**-64
    return probability


def _signed(values: Floats, words: NDArray[np.uint64]) -> Floats:
    return (values.view(np.uint64) ^ (words << np.uint64(63))).view(np.float64)
