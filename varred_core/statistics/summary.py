"""What a run has seen, and the estimates that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.statistics.moments import Moments


@dataclass(frozen=True)
class Estimate:
    """An estimate of t means. Every array has shape (t,)."""

    value: Array
    variance: Array
    """The variance of the estimate itself; NaN if it is unknown."""
    dof: Array
    """The degrees of freedom behind that variance."""
    skewness: Array
    """The skewness of the estimate itself."""
    bias: Array | float = 0.0
    """The size of any error that the variance cannot show. It widens the interval, not `stderr`."""

    def __getitem__(self, targets: slice) -> "Estimate":
        """Of some of the means."""
        bias = np.broadcast_to(self.bias, self.value.shape)
        parts = self.value, self.variance, self.dof, self.skewness, bias
        return Estimate(*(part[targets] for part in parts))


@dataclass(frozen=True)
class Summary:
    """The moments of a run's independent units: the targets first, then any controls."""

    moments: Moments
    probabilities: Array
    """(g,): the probability of each stratum. Without strata, g is 1."""
    rows: int = 0
    """In all the units together."""

    @property
    def counts(self) -> Array:
        """(g,): the units in each stratum."""
        return self.moments.count

    @property
    def means(self) -> Array:
        """(g, t): the mean of each target in each stratum."""
        return self.moments.mean[:, : self._targets]

    @property
    def variances(self) -> Array:
        """(g, t): the variance of one unit in each stratum; NaN with fewer than two."""
        return np.asarray(self.moments.squares[:, : self._targets] / self._dof[:, None])

    def pooled(self, into: Array) -> "Summary":
        """Strata merged: stratum j goes into the new stratum `into[j]`."""
        return Summary(self.moments.pooled(into), np.bincount(into, self.probabilities), self.rows)

    def mean(self) -> Estimate:
        """sum p_j mean_j, with variance sum p_j^2 s_j^2 / n_j and Satterthwaite's dof."""
        if len(self.counts) == 1 and self.counts[0] > 1:
            return self._mean_without_strata(float(self.counts[0]))
        shares = self._shares[:, None] * self.moments.squares[:, : self._targets]
        variance = shares.sum(axis=0)
        scale = np.where(variance > 0, variance, 1.0)
        spread = ((shares / scale) ** 2 / self._dof[:, None]).sum(axis=0)
        dof = 1 / np.where(spread > 0, spread, 1 / self._dof.sum())
        weights = (self.probabilities / self.counts.clip(1)) ** 3
        skewness = weights @ self.moments.cubes[:, : self._targets] / scale**1.5
        return Estimate(self._overall[: self._targets], variance, dof, skewness)

    def _mean_without_strata(self, units: float) -> Estimate:
        """The same in far fewer steps: a race reads many such means."""
        moments, targets = self.moments, self._targets
        variance = moments.squares[0, :targets] / (units * (units - 1))
        skewness = (
            moments.cubes[0, :targets] / units**3 / np.where(variance > 0, variance, 1) ** 1.5
        )
        dof = np.full(targets, units - 1)
        return Estimate(moments.mean[0, :targets].copy(), variance, dof, skewness)

    def regress(self, resolution: Array | float = 0.0) -> tuple[Estimate, Array]:
        """The least-squares estimate given that the controls have mean zero, and its (c, t) slopes.

        The variance includes the slopes' own error. Collinear controls are ignored, and so is one
        whose standard error is within its (c,) `resolution`: if a design integrates a control
        exactly, only rounding is left of it, and that need not have mean zero.
        """
        plain, targets = self.mean(), self._targets
        covariance = np.tensordot(self._shares, self.moments.products, axes=1)
        between, with_targets = covariance[targets:], covariance[:targets].T
        if not np.isfinite(covariance).all():
            return plain, np.zeros_like(with_targets)
        spreads = np.sqrt(between.diagonal())
        spreads = np.where(spreads > resolution, spreads, np.inf)
        strengths, directions = np.linalg.eigh(between / np.outer(spreads, spreads))
        kept = strengths > 1e-10
        whiten = (directions[:, kept] / np.sqrt(strengths[kept])).T / spreads
        explained, offsets = whiten @ with_targets, whiten @ self._overall[targets:]
        dof = np.maximum(plain.dof - kept.sum(), 1.0)
        residual = (plain.variance - (explained**2).sum(axis=0)).clip(0) * plain.dof / dof
        variance = residual * (1 + offsets @ offsets / plain.dof)
        estimate = Estimate(plain.value - offsets @ explained, variance, dof, plain.skewness)
        return estimate, whiten.T @ explained

    @property
    def _targets(self) -> int:
        return int(self.moments.mean.shape[1]) - self.moments.controls

    @cached_property
    def _dof(self) -> Array:
        return np.where(self.counts > 1, self.counts - 1.0, np.nan)

    @cached_property
    def _shares(self) -> Array:
        """What turns each stratum's sum of squares into its part of the estimate's variance."""
        return np.asarray(self.probabilities**2 / (self.counts * self._dof))

    @cached_property
    def _overall(self) -> Array:
        means = np.where(self.counts[:, None] > 0, self.moments.mean, np.nan)
        return np.asarray(means[0] + self.probabilities @ (means - means[0]))
