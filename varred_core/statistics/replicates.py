"""What a few replicates of a sequence say of their error, beyond their own spread.

A sequence integrates all but a sliver of the cube almost exactly: the cell that a jump crosses, or
the far end of a tail. One row then decides each replicate, and all of those rows may be tame by
luck. Neither figure here depends on that luck.
"""

from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.statistics.tails import Extremes

_EXPONENTIAL_SKEWNESS = 2.0
_ROWS_PER_FAR_ROW = 4  # the far rows are at most a quarter of all
_UNRELATED = 25
"""If the far rows would add this many times the variance that is seen, the design integrates them
well, as it does near the maximum of a bounded function."""

_ROUGH_SHARE, _ROUGH_RATE = 0.1, 3.0
"""While a tenth of one row's variance is left, single rows may be what is left, and a variance
falls no faster than n^-3, whatever the design can reach on a smooth function."""


@dataclass(frozen=True)
class Replicates:
    count: int
    rows: int
    """In all of them together."""
    halved_variance: Array
    """(t,): each estimate's variance, were the two halves of every replicate independent."""
    best_rate: float

    def least_variance(self, row_variance: Array) -> Array:
        """(t,): the halves' variance, shrunk by as much as one doubling can shrink it."""
        rough = self.halved_variance > _ROUGH_SHARE * row_variance / self.rows**2
        rate = np.where(rough, min(self.best_rate, _ROUGH_RATE), self.best_rate)
        return np.asarray(self.halved_variance * 2 ** (1 - rate))

    def far_row_skewness(self, extremes: Extremes, variance: float) -> float:
        """The skewness that the farthest row of each replicate gives to one estimate.

        Take that row's excess to be exponential, with the mean e that the R farthest of all n rows
        show. Each tail then adds R (e / n)^2 to the variance, and 2 R (e / n)^3 to the third
        cumulant.
        """
        count = min(self.count, self.rows // _ROWS_PER_FAR_ROW, len(extremes.highest) - 1)
        if count < 1 or not variance > 0:
            return 0.0
        sides = extremes.highest, -extremes.lowest[::-1]
        excesses = np.array([side[-count:].mean() - side[-count - 1] for side in sides])
        upper, lower = excesses / (self.rows * np.sqrt(variance))
        share = count * (upper**2 + lower**2)
        if not share < _UNRELATED:
            return 0.0
        return float(_EXPONENTIAL_SKEWNESS * count * (upper**3 - lower**3) / max(share, 1) ** 1.5)
