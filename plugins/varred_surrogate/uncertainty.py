"""The variance of a cross-fitted mean, which is more than the spread of its units shows.

    variance = SHARING * (what the residuals show) + (what no row has shown)

The better a surrogate is, the more of its error lies beyond the outermost rows. A run that reached
less far than most has smaller residuals and a larger error, so the second part is measured by how
much of the surrogate's mean rests on extrapolation.
"""

from collections.abc import Sequence

import numpy as np

from varred_core import Array, Batch, Estimate
from varred_surrogate.fitting import standardized
from varred_surrogate.folds import Fold

_SHARING = 1.5
"""Units that train each other's surrogates err together. On the tuning problems, mean squared
errors were from 0.8 to 2.6 times the units' own variance, and mostly below this."""
_BEND = 0.1
"""Past the outermost row, the link may be off by this times the cube of the distance."""
_CORNER = 0.05
"""What any corner of chance 1 / n may hide, in the target's standard deviations."""
_MOST_DOF = 24
"""The sharing is itself uncertain, however many rows there are."""


def plain_estimate(values: Array, units: Array) -> Estimate:
    """From the means of independent units of (n, t) rows."""
    ordered = values[np.argsort(units, kind="stable")]
    means = ordered.reshape(len(np.unique(units)), -1, values.shape[1]).mean(axis=1)
    count = len(means)
    variance = means.var(axis=0, ddof=1) / count
    dof = np.full_like(variance, count - 1)
    return Estimate(means.mean(axis=0), variance, dof, _skewness_of_mean(means))


def cross_fitted_estimate(folds: Sequence[Fold], batch: Batch, units: Array) -> Estimate:
    """From the folds so far, with the variance that all of them together would have."""
    corrected = np.vstack([fold.corrected(batch) for fold in folds])
    by_units = plain_estimate(corrected, np.concatenate([units[fold.rows] for fold in folds]))
    # Units show what the design removes from the residuals, and rows are far more numerous.
    seen = (by_units.variance * len(corrected) + corrected.var(axis=0, ddof=1)) / 2 / len(batch)

    spread, weighted = batch.values.var(axis=0), batch.weigh(batch.values)
    distance, rise = np.mean([np.square(fold.overshoot) for fold in folds], axis=0)
    # The rise is trusted as far as the surrogate has proved right inside the rows' range.
    doubt = np.minimum(spread, np.sqrt(spread * seen) * len(batch))
    unseen = _BEND**2 * distance * spread + rise * doubt + least_variance(weighted)

    variance = _SHARING * seen + unseen
    share_seen = _SHARING * seen / np.where(variance > 0, variance, 1)
    kurtosis = (standardized(corrected) ** 4).mean(axis=0).clip(1)
    dof = 1 / (1 / _MOST_DOF + share_seen**2 * (kurtosis - 1) / (2 * len(corrected)))
    # A surrogate falls short in the target's long tail, whichever way its few large residuals go.
    return Estimate(by_units.value, variance, dof, _skewness_of_mean(weighted))


def least_variance(values: Array) -> Array:
    """(t,): a region of chance 1 / n can be missed, in a corner or along the edge of a jump."""
    spread = values.std(axis=0)
    gap = np.diff(bulk(values), axis=0).max(axis=0)
    return np.asarray((np.where(gap > spread, gap, _CORNER * spread) / len(values)) ** 2)


def bulk(values: Array) -> Array:
    """Each target's values in order, less the few at either end, whose gaps are not jumps."""
    trimmed = int(np.sqrt(len(values)) / 2)
    return np.sort(values, axis=0)[trimmed:-trimmed]


def _skewness_of_mean(values: Array) -> Array:
    return np.asarray((standardized(values) ** 3).mean(axis=0) / np.sqrt(len(values)))
