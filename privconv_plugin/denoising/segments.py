"""The noise on a group's released past, as runs of steps that are independent of each other."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from privconv_plugin.arrays import Floats, convolve
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.covariance import CircularCovariance, StreamCovariance, Stretch
from privconv_plugin.mechanisms.design import ChannelNoise


@dataclass(frozen=True)
class Segment:
    """It names no step, so that windows with a like past share all that follows from it."""

    noise: ChannelNoise
    length: int
    earlier: int = 0
    """How many draws before its first step reach it."""

    def last(self, length: int) -> "Segment":
        reach = 0 if isinstance(self.noise, CircularNoise) else len(self.noise.taps) - 1
        cut = max(self.length - length, 0)
        return Segment(self.noise, self.length - cut, min(self.earlier + cut, reach))

    def covariance_with(self, weights: Floats) -> Floats:
        noise, steps = self.noise, range(self.length)
        if not weights.any():
            return weights
        if isinstance(noise, CircularNoise):
            return CircularCovariance(noise, steps).covariance_with(weights, steps)
        stretch = Stretch(range(-self.earlier, self.length), noise.taps * noise.scale)
        return StreamCovariance([stretch]).covariance_with(weights, steps)


Segments = tuple[Segment, ...]
"""Oldest first. Skipped spans are left out, so their two sides lie next to each other."""


def length_of(segments: Segments) -> int:
    return sum(segment.length for segment in segments)


def newest(segments: Segments, length: int) -> Segments:
    """Those that make up the last `length` steps."""
    kept = []
    for segment in reversed(segments):
        if length <= 0:
            break
        kept.append(segment.last(length))
        length -= segment.length
    return tuple(reversed(kept))


def covariance_with(segments: Segments, weights: Floats) -> Floats:
    """The covariance of each step's noise with each row's weighted sum."""
    parts = np.hsplit(weights, np.cumsum([segment.length for segment in segments[:-1]], dtype=int))
    return np.hstack([own.covariance_with(part) for own, part in zip(segments, parts, strict=True)])


def mean_autocovariance(segments: Segments, lags: int) -> Floats:
    """By lag, averaged over all the pairs of steps that lie so far apart."""
    total = np.zeros(lags)
    for segment in segments:
        own = _autocovariance(segment.noise)[: min(lags, segment.length)]
        total[: len(own)] += own * (segment.length - np.arange(len(own)))
    return total / np.maximum(length_of(segments) - np.arange(lags), 1)


@lru_cache(maxsize=16)
def _autocovariance(noise: ChannelNoise) -> Floats:
    if isinstance(noise, CircularNoise):
        return scipy.fft.irfft(noise.spectrum, noise.size)
    return convolve(noise.taps, noise.taps[::-1], len(noise.taps) - 1) * noise.scale**2
