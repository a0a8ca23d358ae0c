"""Ridge regression that learns how much to shrink each group of coefficients. MacKay (1992)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from varred_core import Array

_DAMPING = 0.3
"""Pseudo-observations that hold a group's variance where it is, when the rows say little of it."""
_LEAST_NOISE = 1e-10
"""As a share of the largest variance in the fit: it keeps the equations solvable."""


@dataclass(frozen=True)
class Ridge:
    """y = intercept + x @ coefficients + noise, with independent normal priors."""

    variances: Array
    """(p,): the prior variance of each coefficient."""
    groupings: Sequence[Array]
    """Ways to group the coefficients, each as (p,) labels. A group's variances move together."""
    ceilings: Array | float = 1.0
    """The most that the variances may grow to."""
    noise: float = 0.3

    def step(self, x: Array, y: Array) -> tuple[Array, "Ridge"]:
        """The coefficients, and a prior under which the rows are more likely."""
        spreads = np.sqrt(self.variances)
        x, y = (x - x.mean(axis=0)) * spreads, y - y.mean()
        precision = x.T @ x
        noise = max(self.noise, _LEAST_NOISE * (1 + precision.diagonal().max()))
        precision.flat[:: len(precision) + 1] += noise
        root = lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
        scores = (root @ (y @ x)) @ root
        determined = (1 - noise * (root**2).sum(axis=0)).clip(0)
        factors = np.ones(len(scores))
        for labels in self.groupings:
            found = np.bincount(labels, scores**2 / factors) + _DAMPING
            factors *= (found / (np.bincount(labels, determined) + _DAMPING))[labels]
        # Each row's error when it is left out: the plain residuals would reward overfitting.
        whitened = x @ root.T
        leverages = np.einsum("ij,ij->i", whitened, whitened) + 1 / len(y)
        errors = (y - x @ scores) / np.maximum(1 - leverages, 1 / len(y))
        variances = np.minimum(self.variances * factors, self.ceilings)
        return scores * spreads, replace(self, variances=variances, noise=errors @ errors / len(y))
