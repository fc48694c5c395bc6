"""From a belief about the counts to the noise in a filter's outputs.

The hats' sums foretell a part of each output, and of its noise. The rest of the output is shared
between the counts and the noise by their variances, unless it is too large to be either's usual.
"""

from dataclasses import dataclass

import numpy as np

from privconv_plugin.arrays import Floats
from privconv_plugin.denoising.belief import Belief
from privconv_plugin.denoising.bursts import outer_products, surprise
from privconv_plugin.denoising.segments import Segments, covariance_with
from privconv_plugin.denoising.sketch import LOOKBACK, Sketch

_BURST_ODDS = 0.01
_NEWS = (3.6, 4.8)
_TAKEN_FROM_NEWS = 0.08
_CAUTION = 0.35
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class Overlap:
    """The covariance of some outputs' noise, a row each, with the noise in what is observed."""

    with_hats: Floats
    with_seen: Floats


@dataclass(frozen=True)
class View:
    """How some outputs, a row each, bear on a sketch. It depends on no data.

    Of a filter that reaches back beyond the sketch, only the newer part is *seen*.
    """

    weights: Floats
    """The seen part's, on each step."""
    padding: Floats
    """And on the noise that `mechanism: window` puts before the window."""
    shapes: Floats
    detail: Floats
    """By cell, the sum of the squared weights on what a level and a slope leave out."""
    seen: Overlap
    whole: Overlap


def view_of(sketch: Sketch, weights: Floats, segments: Segments, padded: int) -> View:
    """`weights` are on `segments`, which end with the sketch. The first `padded` are padding."""
    count, length = weights.shape[1], int(sketch.edges[-1])
    shared = min(count - padded, length)
    seen = weights
    if count > LOOKBACK:
        # A sharp cut would let in the loud noise of high frequencies.
        seen = weights * np.clip(4 * (np.arange(count) - count + LOOKBACK) / LOOKBACK, 0, 1)

    def overlap(rows: Floats) -> Overlap:
        covariance = covariance_with(segments, rows)
        with_hats = covariance[:, -shared:] @ sketch.hats[:, -shared:].T
        return Overlap(with_hats, np.einsum("ij,ij->i", covariance, seen))

    steps = np.pad(seen[:, -shared:], ((0, 0), (length - shared, 0)))
    shapes = sketch.shape_of(steps)
    levels, slopes = np.hsplit(shapes**2, 2)
    detail = np.maximum(sketch.by_cell(steps**2) - levels - slopes, 0)
    own = overlap(seen)
    whole = own if seen is weights else overlap(weights)
    return View(steps, seen[:, :padded], shapes, detail, own, whole)


def _between(matrices: Floats, left: Floats, right: Floats) -> Floats:
    return matrices.reshape(len(matrices), -1) @ outer_products(left, right).T


def estimate_noise(
    belief: Belief, view: View, padding: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """The noise in each group's outputs, which has `variance`, and the variance of what is left."""
    seen, whole = view.seen, view.whole
    padding = padding[:, padding.shape[1] - view.padding.shape[1] :]
    unusual = belief.strays @ view.weights.T + padding @ view.padding.T
    rest = unusual - belief.evidence @ seen.with_hats.T - belief.shape @ view.shapes.T
    foretold = _between(belief.precision, seen.with_hats, seen.with_hats)
    shared = -_between(belief.gain, view.shapes, seen.with_hats)
    with_noise = seen.with_seen - foretold + shared
    with_counts = _between(belief.doubt, view.shapes, view.shapes) + shared
    with_counts += belief.scatter @ view.detail.T
    of_rest = np.maximum(with_noise + with_counts, 0) + _LEAST_SHARE * variance
    own_share = np.clip(with_counts / of_rest, 1e-3, 1)
    of_rest *= 1 + surprise(rest / np.sqrt(of_rest), own_share, _BURST_ODDS)
    if whole is not seen:
        foretold = _between(belief.precision, whole.with_hats, whole.with_hats)
        with_noise = whole.with_seen - _between(belief.precision, whole.with_hats, seen.with_hats)
        with_noise -= _between(belief.gain, view.shapes, whole.with_hats)
    noise = belief.evidence @ whole.with_hats.T + with_noise / of_rest * rest
    removed = np.clip(
        (foretold + with_noise**2 / of_rest) / variance, _LEAST_SHARE, 1 - _LEAST_SHARE
    )
    # Whatever the model says, a departure of several plain standard errors is left nearly whole.
    departure = np.abs(noise) / removed / np.sqrt(variance)
    allowed = np.minimum(np.interp(departure, _NEWS, (1, _TAKEN_FROM_NEWS)), removed)
    noise, left = noise * allowed / removed, 1 - allowed
    # A rise that was taken for noise may have been a small burst. The band widens there, up to
    # the plain one.
    wider = _CAUTION * allowed * left * np.maximum(unusual, 0) ** 2 / variance
    left += wider / (1 + wider / allowed)
    return noise, left * variance
