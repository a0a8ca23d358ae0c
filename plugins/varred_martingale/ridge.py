"""Ridge regression in which each group of columns finds its own penalty.

    y = sum_g X_g b_g + noise,   b_g ~ N(0, prior_g var(noise) I)

The priors maximize the marginal likelihood, by MacKay's (1992) fixed point. A group that explains
nothing gets a prior of zero, so hundreds of candidates cost little even on a hundred rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from varred_core import Array

_ITERATIONS = 4
_LARGEST_PRIOR = 1e6
"""Keeps the equations well conditioned where the columns are collinear and the fit is exact."""


@dataclass(frozen=True)
class Ridge:
    slopes: list[Array]
    """(k, t) for each group."""
    residuals: Array
    """(n, t), centred."""
    parameters: Array
    """The effective number of slopes that each group fitted."""
    priors: Array


def fit_ridge(groups: Sequence[Array], targets: Array, priors: Array) -> Ridge:
    """Regress centred (n, t) targets, none constant, on centred (n, k) groups of columns.

    The search for the groups' priors starts from the given ones.
    """
    if not groups:
        return Ridge([], targets, priors, priors)
    sizes = [group.shape[1] for group in groups]
    member = np.repeat(np.arange(len(groups)), sizes)
    scales = np.array([np.sqrt(np.square(group).mean(axis=0).sum()) for group in groups])[member]
    columns = np.hstack(groups) / scales
    gram, moments = columns.T @ columns, columns.T @ targets
    for _ in range(_ITERATIONS):
        roots = np.sqrt(priors)[member, None]
        factor = linalg.cholesky(roots * gram * roots.T + np.eye(len(gram)), check_finite=False)
        inverse = linalg.lapack.dtrtri(factor)[0]
        slopes = roots * (inverse @ (inverse.T @ (roots * moments)))
        parameters = np.bincount(member, 1 - np.square(inverse).sum(axis=1))
        residuals = targets - columns @ slopes
        noise = np.square(residuals).sum(axis=0) / max(len(targets) - 1 - parameters.sum(), 1)
        strengths = np.bincount(member, (slopes**2 / noise).mean(axis=1))
        priors = np.minimum(strengths / parameters.clip(1e-9), _LARGEST_PRIOR)
    by_group = np.split(slopes / scales[:, None], np.cumsum(sizes)[:-1])
    return Ridge(by_group, residuals, parameters, priors)


def evidence(group: Array, residuals: Array) -> float:
    """The score statistic against the group's prior being zero, in standard deviations."""
    gram = group.T @ group
    if not np.trace(gram) > 0:
        return -np.inf
    explained = np.square(group.T @ (residuals / residuals.std(axis=0))).sum(axis=0)
    return float((explained.max() - np.trace(gram)) / (np.sqrt(2) * np.linalg.norm(gram)))


class Remainder:
    """What a least-squares fit on some (rows, k) known columns leaves of a target, at length 1."""

    def __init__(self, target: Array, known: Array) -> None:
        self._basis = np.linalg.qr(np.column_stack([np.ones(len(target)), known]))[0]
        left = self.of(target)
        self.target = left / (np.linalg.norm(left) or 1.0)
        self.share = left.var() / (target.var() or 1.0)

    def of(self, columns: Array) -> Array:
        """What the same fit leaves of other columns."""
        return np.asarray(columns - self._basis @ (self._basis.T @ columns))

    def left_by(self, rivals: Array) -> Array:
        """The share of it that each of several (rivals, rows, k) sets of columns leaves."""
        rivals = self.of(rivals)
        inverses = np.linalg.pinv(rivals.mT @ rivals, hermitian=True)
        moments = self.target @ rivals
        return np.asarray(1 - np.einsum("ri,rij,rj->r", moments, inverses, moments))
