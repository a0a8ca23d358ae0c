"""Ridge regression that learns how much to shrink each group of its slopes.

    y = intercept + x b + noise,   b_j ~ N(0, variance_j)

Each step moves the variances toward those under which the rows are most likely, by MacKay's (1992)
fixed point. A group that explains nothing fades, so it costs little to offer many.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from varred_core.arrays import Array

_STEPS = 8
"""From a vague prior, a nearly exact fit to few rows takes so many to settle."""
_CHECKED_ROWS = 512
"""They show the noise to within a tenth."""
_SLIGHT_LEVERAGE = 1 / 8
"""If the rows have less on average, a step changes it too little to be worth finding again."""
_DAMPING = 0.3
"""Pseudo-observations that hold a group's variance where it is, when the rows say little of it."""
_FIRST_NOISE = 0.3
"""The share of a target's variance that is presumed to be noise, before any fit."""
_LEAST_NOISE = 1e-10
"""As a share of the largest variance in the fit: it keeps the equations solvable."""


@dataclass(frozen=True)
class RidgePrior:
    """What is believed of the first target. Others are shrunk by as much as it is."""

    variances: Array
    """(p,): of each slope."""
    groupings: Sequence[Array]
    """Ways to group the slopes, each as (p,) labels from 0. A group's variances move together."""
    ceilings: Array | float = np.inf
    """The most that the variances may grow to."""
    noise: float = _FIRST_NOISE
    """The variance that the columns leave. The default suits a target of variance 1."""

    @classmethod
    def vague(cls, columns: Array, targets: Array, groups: Array) -> "RidgePrior":
        """Any one group may explain all of the target. `groups` has a label for each column."""
        variance = np.ravel(targets.var(axis=0))[0] or 1.0
        spans = np.bincount(groups, columns.var(axis=0))[groups]
        variances = np.divide(variance, spans, out=np.zeros(len(spans)), where=spans > 0)
        return cls(variances, (groups,), noise=_FIRST_NOISE * variance)


@dataclass(frozen=True)
class RidgeFit:
    slopes: Array
    """(p, t), or (p,) for (n,) targets."""
    residuals: Array
    """Of the targets' shape, and centred."""
    prior: RidgePrior
    """One under which the rows are more likely, for a further fit to start from."""


def fit_ridge(
    columns: Array, targets: Array, prior: RidgePrior | None = None, steps: int = _STEPS
) -> RidgeFit:
    """Regress (n, t) or (n,) targets on (n, p) columns, which may outnumber the rows.

    By default each column is a group of its own, so its units do not matter. The fit has `slopes`
    and `residuals`, and the `prior` that it learnt.
    """
    prior = prior or RidgePrior.vague(columns, targets, np.arange(columns.shape[1]))
    x = columns - columns.mean(axis=0)
    y = (targets - targets.mean(axis=0)).reshape(len(targets), -1)
    gram, moments = x.T @ x, x.T @ y
    for step in range(steps):
        spreads = np.sqrt(prior.variances)[:, None]
        precision = spreads * gram * spreads.T
        penalty = max(prior.noise, _LEAST_NOISE * precision.diagonal().max()) or 1.0
        precision.flat[:: len(precision) + 1] += penalty
        root = lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
        scores = root.T @ (root @ (spreads * moments))
        determined = (1 - penalty * (root**2).sum(axis=0)).clip(0)
        residuals = y - x @ (spreads * scores)
        # Each row's error when it is left out: the plain residuals would reward overfitting.
        if not step or determined.sum() > _SLIGHT_LEVERAGE * len(y):
            whitened = x[:_CHECKED_ROWS] @ (spreads * root.T)
            leverages = np.vecdot(whitened, whitened) + 1 / len(y)
        errors = residuals[:_CHECKED_ROWS] / np.maximum(1 - leverages, 1 / len(y))[:, None]
        prior = _likelier(prior, scores, determined, np.square(errors).mean(axis=0))
    slopes = (spreads * scores).reshape(-1, *targets.shape[1:])
    return RidgeFit(slopes, residuals.reshape(targets.shape), prior)


def _likelier(prior: RidgePrior, scores: Array, determined: Array, noises: Array) -> RidgePrior:
    """`scores` are the slopes over their prior spreads; the rows have `determined` a share of each.

    A group's squared scores should add up to its shares. Each target counts by its own noise.
    """
    weights = np.divide(noises[0], noises, out=np.zeros(len(noises)), where=noises > 0)
    squares, factors = (scores**2 * weights).mean(axis=1), np.ones(len(scores))
    for labels in prior.groupings:
        found = np.bincount(labels, squares / factors) + _DAMPING
        factors *= (found / (np.bincount(labels, determined) + _DAMPING))[labels]
    variances = np.minimum(prior.variances * factors, prior.ceilings)
    return replace(prior, variances=variances, noise=float(noises[0]))
