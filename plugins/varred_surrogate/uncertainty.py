"""The variance of a cross-fitted mean, which is more than the spread of its units shows.

    variance = SHARING * (what the residuals show) + (what no row has shown)

The better a surrogate is, the more of its error lies beyond the outermost rows. That part is
seldom seen and never averages out, so the residuals of a typical run understate it.
"""

import numpy as np

from varred_core import Array, Estimate

_SHARING = 1.3
"""Units that train each other's surrogates err together. Mean squared errors were about 1.25
times the units' own variance over the tuning problems; the limit for pairwise effects is 2."""
_CORNER = 0.3
"""The squared miss, in the target's variances, of a row beyond all the others."""
_ROW_DOF = 30
"""The most degrees of freedom to claim, since the sharing is itself uncertain."""


def plain_estimate(values: Array, units: Array) -> Estimate:
    """From the means of independent units of (n, t) rows."""
    means = _unit_means(values, units)
    count, deviations = len(means), means - means.mean(axis=0)
    variance = means.var(axis=0, ddof=1) / count
    skewness = ((deviations / np.where(variance, np.sqrt(variance), 1) / count) ** 3).sum(axis=0)
    return Estimate(means.mean(axis=0), variance, np.full_like(variance, count - 1), skewness)


def corrected_estimate(corrected: Array, units: Array, unseen: Array) -> Estimate:
    """Units show what the design removes from the residuals, and rows are far more numerous."""
    by_units, rows = plain_estimate(corrected, units), len(corrected)
    by_rows = corrected.var(axis=0, ddof=1) / rows
    scores = (corrected - by_units.value) / np.where(by_rows, np.sqrt(by_rows * rows), 1)
    kurtosis = (scores**4).mean(axis=0).clip(1)
    dof = 1 / (1 / _ROW_DOF + (kurtosis - 1) / (2 * rows))
    variance = _SHARING * (by_units.variance + by_rows) / 2 + unseen
    return Estimate(by_units.value, variance, dof, np.zeros_like(dof))


def unseen_variance(values: Array) -> Array:
    """(t,): a region of chance 1 / n can be missed, in a corner or along a jump."""
    jumps = np.diff(bulk(values), axis=0).max(axis=0)
    return np.asarray((_CORNER * values.var(axis=0) + jumps**2) / len(values) ** 2)


def bulk(values: Array) -> Array:
    """Each target's values in order, less the few at either end, whose gaps are not jumps."""
    trimmed = int(np.sqrt(len(values)) / 2)
    return np.sort(values, axis=0)[trimmed:-trimmed]


def _unit_means(values: Array, units: Array) -> Array:
    ordered = values[np.argsort(units, kind="stable")]
    return np.asarray(ordered.reshape(len(np.unique(units)), -1, values.shape[1]).mean(axis=1))
