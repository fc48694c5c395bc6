"""Secure draws.

The expansion of a seed is part of the ledger's format, because later windows regenerate earlier
draws. Draw number i of channel c comes from bytes 8i to 8i+7 of the AES-256-CTR keystream whose
key is HMAC-SHA-256(seed, c) and whose counter starts at zero. Read as a little-endian integer, the
low bit is the sign and the other 63, plus one half and divided by 2⁶⁴, are a tail probability.

If the integer is below 2⁴⁸, the probability is instead 2⁻¹⁶ times that of draw number i + 2⁶⁵, by
the same rule, at most 59 times over. That leaves the distribution as it is and carries its tails
to 37 standard deviations. One word alone would end them at 9.2, and an output that a neighbouring
input cannot produce would then be likelier than δ at ε = 50, or at δ = 1e-30.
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
_FAR_TAIL = 2**48
_REDRAW_OFFSET = 2**65
_MOST_REDRAWS = 59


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
        block, spare = divmod(int(skip), 2)
        cipher = Cipher(algorithms.AES(key), modes.CTR(block.to_bytes(16, "big")))
        keystream = cipher.encryptor().update(bytes((spare + count) * _WORD_BYTES))
        return np.frombuffer(keystream, dtype="<u8")[spare:]

    def normal(self, channel: str, count: int, skip: int = 0) -> Floats:
        """Standard normal draws."""
        words = self.words(channel, count, skip)
        return _signed(scipy.special.ndtri(self._tail_probability(words, channel, skip)), words)

    def laplace(self, channel: str, count: int, skip: int = 0) -> Floats:
        """Laplace draws of scale 1, hence of variance 2."""
        words = self.words(channel, count, skip)
        return _signed(np.log(2 * self._tail_probability(words, channel, skip)), words)

    def _tail_probability(
        self, words: NDArray[np.uint64], channel: str, skip: int, redraws: int = _MOST_REDRAWS
    ) -> Floats:
        # Working from the small side keeps full precision in both tails.
        probability = (words >> np.uint64(1)).view(np.int64).astype(np.float64)
        probability += 0.5
        probability *= 2.0**-64
        for index in np.flatnonzero(words < _FAR_TAIL) if redraws else ():
            number = int(skip) + int(index) + _REDRAW_OFFSET
            again = self.words(channel, 1, number)
            finer = self._tail_probability(again, channel, number, redraws - 1)
            probability[index] = finer[0] * _FAR_TAIL / 2.0**64
        return probability


def _signed(values: Floats, words: NDArray[np.uint64]) -> Floats:
    return (values.view(np.uint64) ^ (words << np.uint64(63))).view(np.float64)
