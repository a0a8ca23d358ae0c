"""What a few replicates of a sequence say of their error, beyond their own spread.

A sequence integrates all but a sliver of the cube almost exactly: the cell that a jump crosses, or
the far end of a tail. One row then decides each replicate, and all may agree by luck.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.statistics.summary import Estimate

_NET_RATE = 3.0  # of a scrambled net; a design that beats it has no noise to hide its last row in
_FLAT_AT_FACES = 0.02  # rows' worth of variance: with less left, the faces of the cube hide nothing
_HIDDEN_AT_FACES = 1.7  # rows' worth of variance: a margin of about three rows' spreads over n

_STEADIER = 0.8  # the parts' variance needs about a normal quantile, and is given Student's

_AGREEMENT, _HALVES_AGREEMENT = (0.02, 0.95), 0.2
"""Chi-squared quantiles. The halves' test is the stricter, for they show a gain more surely."""
_BORROWED_DOF = 60  # where they agree, the rows' variance is right to within about a fifth


@dataclass(frozen=True)
class Replicates:
    count: int
    rows: int
    """In all of them together."""
    best_rate: float
    from_halves: Array
    """(t,): each estimate's variance, were the halves of every replicate independent units."""
    from_eighths: Array | None = None
    """(t,): the same of their eighths, in a run that may stop because its interval is short."""

    def __getitem__(self, targets: slice) -> "Replicates":
        eighths = None if self.from_eighths is None else self.from_eighths[targets]
        return replace(self, from_halves=self.from_halves[targets], from_eighths=eighths)

    def pooled(self, estimate: Estimate, as_rows: Estimate) -> Estimate:
        """Where the design shows no gain, its rows vary as independent ones, and say far more.

        `as_rows` is the estimate if they were independent. The two variances are pooled by their
        degrees of freedom (Bancroft 1944).
        """
        whole = special.chdtr(estimate.dof, estimate.dof * estimate.variance / as_rows.variance)
        halves_dof = 2 * self.count - 1
        halves = special.chdtr(halves_dof, halves_dof * self.from_halves / as_rows.variance)
        agree = (_AGREEMENT[0] < whole) & (whole < _AGREEMENT[1]) & (halves > _HALVES_AGREEMENT)
        borrowed = agree * min(_BORROWED_DOF, self.rows - self.count)
        dof = estimate.dof + borrowed
        variance = estimate.variance + borrowed / dof * (as_rows.variance - estimate.variance)
        skewness = np.where(agree, as_rows.skewness, estimate.skewness)
        return Estimate(estimate.value, variance, dof, skewness)

    def least_variance(self, variance: Array, row_variance: Array) -> Array:
        """(t,): the least variance of each estimate that can be believed.

        Replicates can all agree at a jump, where their halves do not; and no doubling gains more
        than the design's best rate. A lattice can also agree at a face of the cube, if the target
        happens to turn where its last rows fall. A row yet nearer would move it by about a spread.
        """
        jump = self.from_halves * 2 ** (1 - self.best_rate)
        if self.from_eighths is not None:
            jump = np.fmax(jump, _STEADIER * self._extrapolated(self.from_eighths))
        one_row = row_variance / self.rows**2
        exposed = (self.best_rate > _NET_RATE) & (variance > _FLAT_AT_FACES * one_row)
        return np.asarray(np.maximum(jump, exposed * _HIDDEN_AT_FACES * one_row))

    def _extrapolated(self, from_eighths: Array) -> Array:
        """The variance if the last doubling gained what the two before it did.

        A tolerance stops a run when its few replicates happen to agree. Their many parts seldom
        share that luck.
        """
        return np.asarray(self.from_halves * np.sqrt(self.from_halves / from_eighths).clip(max=1))
