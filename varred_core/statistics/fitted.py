"""The estimate from rows that were corrected by fits to other rows.

    variance = (1 + sharing) * what the corrected rows show + doubt^2

Each fold's fit carries noise from the other folds' rows, so the folds' errors are correlated. For a
linear fit that adds as much variance again as the fit's noise adds to a row, which is half the gap
between the variance that a fit leaves in new rows and in its own. Chernozhukov et al. (2018).

The better a fit is, the more of its error lies where no row fell. That is its doubt.
"""

from dataclasses import fields, replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.statistics.summary import Estimate

WORTH_FITTING = 1.1
"""A fit must cut the variance by this much: the lesser of two estimates is low by luck."""

_LUCKY_GAIN = 2.2
"""Among a dozen sets of replicates, the variance of one comes out this many times too low."""

_AGREEMENT = 0.1
"""Two estimates of the variance agree unless one is in this tail of what the other implies."""

_SELECTED = 1.3
"""The replicates' variance stands alone only if it came out low, and so is raised by this."""

_BORROWED_DOF = 60
"""What the rows' spread is worth as a guide to the units': it is right to within about a fifth."""

_DOUBT_DOF = 24

_LEAST_DOF = 8
"""Of a variance that one row carries: the doubt about unseen rows then says more than it does."""


def sharing_of(held_out: Array, in_sample: Array) -> Array:
    """(t,), from what is left of (m, t) rows by fits that never saw them, and by one that may."""
    left = held_out.var(axis=0)
    return np.asarray((left - in_sample.var(axis=0)).clip(0) / np.where(left > 0, left, 1) / 2)


def fitted_estimate(
    by_units: Estimate, values: Array, residuals: Array, rows: int, sharing: Array | float
) -> Estimate:
    """From what the units show, and (m, t) samples of the rows before and after.

    A few replicates say little about their variance. Once a control has taken what a design would
    remove, the rows are nearly uncorrelated, and their own spread says more. It is pooled with the
    replicates' unless those are clearly steadier.
    """
    as_rows = residuals.var(axis=0, ddof=1) / rows
    chance = special.chdtr(by_units.dof, by_units.dof * by_units.variance / as_rows)
    borrowed = (chance > _AGREEMENT) * np.clip(rows - 1 - by_units.dof, 0, _BORROWED_DOF)
    dof = by_units.dof + borrowed
    variance = by_units.variance + borrowed / dof * np.nan_to_num(as_rows - by_units.variance)
    variance = np.where(borrowed, variance, np.fmin(as_rows, _SELECTED * variance))
    # A variance that few rows carry is uncertain, however many rows there are.
    carrying = 2 * len(residuals) / (_moment(residuals, 4) - 1).clip(1)
    dof = np.minimum(dof, np.maximum(carrying, _LEAST_DOF))
    # A fit falls short in the target's long tail, whichever way its few large residuals go.
    skewness = _moment(values, 3) / np.sqrt(rows)
    return replace(by_units, variance=(1 + sharing) * variance, dof=dof, skewness=skewness)


def with_doubt(estimate: Estimate, doubt: Array) -> Estimate:
    """The degrees of freedom are Satterthwaite's, since the doubt is itself uncertain."""
    variance = estimate.variance + doubt**2
    seen = np.divide(estimate.variance, variance, out=np.ones(len(doubt)), where=variance > 0)
    dof = 1 / (seen**2 / estimate.dof + (1 - seen) ** 2 / _DOUBT_DOF)
    return replace(estimate, variance=variance, dof=dof)


def gains(fitted: Estimate, unfitted: Estimate) -> Array:
    """(t,): whether the fit is worth having.

    Few units may agree by luck. How far the fit moves their mean then shows their true error.
    """
    gap = (fitted.value - unfitted.value) ** 2
    squared_error = np.clip(gap, unfitted.variance, _LUCKY_GAIN * unfitted.variance)
    return np.asarray(squared_error > WORTH_FITTING * (fitted.variance + np.square(fitted.bias)))


def either(chosen: Array, first: Estimate, second: Estimate) -> Estimate:
    """The first's figures for the chosen targets, and the second's for the rest."""
    names = [field.name for field in fields(Estimate)]
    return Estimate(*(np.where(chosen, getattr(first, n), getattr(second, n)) for n in names))


def _moment(sample: Array, order: int) -> Array:
    deviations = sample - sample.mean(axis=0)
    spreads = deviations.std(axis=0)
    standard = deviations / np.where(spreads > 0, spreads, 1)
    # NumPy takes far longer over any power but a square.
    return np.asarray((standard**2 * standard ** (order - 2)).mean(axis=0))
