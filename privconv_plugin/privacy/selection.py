"""Choosing which groups to publish, by a Gaussian threshold on their votes.

Take two data sets that differ by one unit. A group that has votes in both gets Gaussian noise, so
those groups together cost μ in Gaussian DP. A group that has votes from that unit alone exists in
only one of the two, and the threshold keeps the chance that any such group passes below δ. That δ
adds to the δ of the Gaussian curve.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from privconv_plugin.arrays import Floats, Ints
from privconv_plugin.privacy.accounting import Cost
from privconv_plugin.privacy.contribution import Contribution
from privconv_plugin.privacy.randomness import Seed

# Covers rounding in the normal quantile and in the sum of votes and noise.
_MARGIN = 1e-12
# The secure draws keep 47 bits of every tail probability that an allowed δ can ask for.
_TAIL_PRECISION = 2.0**-46


@dataclass(frozen=True)
class Selection:
    """A group is selected if its votes, plus noise of deviation `scale`, exceed `threshold`."""

    scale: float
    threshold: float

    @classmethod
    def calibrate(cls, cost: Cost, votes: int, per_group: int) -> "Selection":
        """For a unit with `votes` whole votes, of which at most `per_group` go to one group."""
        scale = Contribution(votes, per_group, per_group).sensitivity(np.ones(1), 1) / cost.mu

        def threshold(each: int) -> float:
            """If the unit gives `each` votes to every group that it touches."""
            tail = -math.expm1(math.log1p(-cost.delta) * each / votes)
            return each - scale * float(scipy.special.ndtri(tail * (1 - _TAIL_PRECISION)))

        # −ln P(a group fails) is convex in its votes, so per vote it is largest at an extreme.
        return cls(scale, max(threshold(1), threshold(per_group)) * (1 + _MARGIN))

    def choose(self, votes: Floats, room: int) -> Ints:
        """The positions of the selected groups: the `room` highest, if more of them pass.

        That cut reads only noisy votes above the threshold, so it is post-processing.
        """
        noisy = votes + self.scale * Seed.fresh().normal("selection", len(votes))
        passed = np.flatnonzero((votes >= 1) & (noisy > self.threshold))
        return passed[np.argsort(-noisy[passed])[: max(room, 0)]]
