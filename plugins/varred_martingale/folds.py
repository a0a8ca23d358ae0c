"""The estimate, and its variance, from rows that were each corrected by a fit to other folds."""

import numpy as np
from scipy import special

from varred_core import Array, Estimate

_AGREEMENT = 0.1
"""Two estimates of the variance agree unless one is in this tail of what the other implies."""
_BORROWED_DOF = 60
"""What the rows' spread is worth as a guide to the units': it is right to within about a fifth."""


def pooled_estimate(corrected: Array, units: Array, seen: Array) -> Estimate:
    """From (n, t) corrected rows, and the (t,) variance that the fits left in their own rows.

    Each fold's fit carries noise from the other folds' rows, so the folds' errors are correlated.
    For a linear fit that adds as much variance again as the fit's noise adds to a row, which is
    half the gap between the variances left in unseen rows and in seen ones.

    A few replicates say little about their variance. Once the controls have taken what a design
    would remove, the rows are nearly uncorrelated, and their own spread says more: it is borrowed
    if the replicates agree with it.
    """
    rows, count = len(corrected), units.max() + 1
    value = corrected.mean(axis=0)
    centred = corrected - value
    means = centred[np.argsort(units, kind="stable")].reshape(count, -1, len(value)).mean(axis=1)
    unseen = centred.var(axis=0, ddof=1)
    by_units, by_rows = means.var(axis=0, ddof=1) / count, unseen / rows
    unseen = np.where(unseen > 0, unseen, np.inf)
    chance = special.chdtr(count - 1, (count - 1) * by_units * rows / unseen)
    agree = np.minimum(chance, 1 - chance) > _AGREEMENT
    borrowed = agree * min(_BORROWED_DOF, rows - count)
    dof = count - 1.0 + borrowed
    variance = ((count - 1) * by_units + borrowed * by_rows) / dof
    sharing = 1 + (1 - np.minimum(seen / unseen, 1)) / 2
    skewness = ((centred / np.sqrt(unseen)) ** 3).mean(axis=0) / np.sqrt(rows)
    return Estimate(value, sharing * variance, dof, skewness)
