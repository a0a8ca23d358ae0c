"""The estimate, and its variance, from rows that were each corrected by a fit to other folds."""

from dataclasses import replace

import numpy as np
from scipy import special

from varred_core import Array, Estimate

_AGREEMENT = 0.1
"""Two estimates of the variance agree unless one is in this tail of what the other implies."""
_BORROWED_DOF = 60
"""What the rows' spread is worth as a guide to the units': it is right to within about a fifth."""
_CLEARLY_LOWER = 0.5
"""Between variances of some 14 degrees of freedom, a ratio that is seldom due to luck."""


def cross_fitted(values: Array, corrected: Array, units: Array, seen: Array) -> Estimate:
    """From (n, t) rows before and after, and the (t,) variance that the fits left in their own.

    Each fold's fit carries noise from the other folds' rows, so the folds' errors are correlated.
    For a linear fit that adds as much variance again as the fit's noise adds to a row, which is
    half the gap between the variances left in unseen rows and in seen ones.

    A close fit's error lies mostly where no row fell, a region of chance about 1 / n. The interval
    allows for its being off there by one standard deviation of the target.
    """
    unseen = corrected.var(axis=0)
    # The design may serve a target better by itself, as it does one that is a plain sum.
    served = _mean(values, units).variance < _CLEARLY_LOWER * _mean(corrected, units).variance
    helps = (unseen < values.var(axis=0)) & ~served
    estimate = _mean(np.where(helps, corrected, values), units)
    gap = (unseen - seen).clip(0) / np.where(unseen > 0, unseen, 1.0)
    sharing = 1 + helps * gap / 2
    bias = helps * values.std(axis=0) / len(values)
    return replace(estimate, variance=sharing * estimate.variance, bias=bias)


def _mean(rows: Array, units: Array) -> Estimate:
    """A few replicates say little about their variance. Once the controls have taken what a design
    would remove, the rows are nearly uncorrelated, and their own spread says more. It is pooled
    with the replicates' if the two agree."""
    count, value = units.max() + 1, rows.mean(axis=0)
    spread = rows.std(axis=0, ddof=1)
    standard = (rows - value) / np.where(spread > 0, spread, 1.0)
    means = standard[np.argsort(units, kind="stable")].reshape(count, -1, len(value)).mean(axis=1)
    squares = np.square(means).sum(axis=0) * len(rows) / count  # chi-squared, if uncorrelated
    chance = special.chdtr(count - 1, squares)
    borrowed = (np.minimum(chance, 1 - chance) > _AGREEMENT) * min(_BORROWED_DOF, len(rows) - count)
    dof = count - 1.0 + borrowed
    variance = (squares + borrowed) / dof * spread**2 / len(rows)
    return Estimate(value, variance, dof, (standard**3).mean(axis=0) / np.sqrt(len(rows)))
