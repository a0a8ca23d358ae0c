"""Confidence intervals that allow for few units, for skew, and for stopping early.

    independent units    value - (t + a) stderr,  value + (t + b) stderr
    replicates           the same, but never less than t times their least standard error
    a rare indicator     Clopper and Pearson's (1934) exact interval

t is Student's quantile. An estimate of skewness g gets 3 (z g)^2 more on the side of its long
tail, as a or b, where z is the normal quantile. To first order skew only moves misses from one end
to the other; the coverage that it costs is of order g^2 (Hall 1988). Squaring also silences the
noise in a skewness that is read from a dozen replicates, which a correction linear in g (Johnson
1978; Hall 1992) turns into width.

None of this changes the variance, so `stderr` stays an estimate.
"""

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.statistics.summary import Estimate

Interval = tuple[float, float]

_SKEW_WEIGHT = 3.0
"""The samples that miss are those that lack their long tail, and they understate g severalfold.
This is the least weight at which the coverage study's skewed problems are covered."""

_SEQUENTIAL_DOF = 2 / 3
"""The share of its degrees of freedom that a run keeps if it stops once its interval is short.
Stopping favours a variance that came out low, at a cost of order 1 / dof (Woodroofe 1977)."""

_SUM_ROUNDING = 4  # units in the last place of the estimate
_ROW_ROUNDING = 1e-14  # of the rows' range: what inverting a distribution function loses


def margins(
    estimate: Estimate,
    confidence: float,
    *,
    sequential: bool = False,
    skewness_range: Array | None = None,
    least_variance: Array | float = 0.0,
) -> tuple[Array, Array]:
    """How far each interval reaches below its estimate, and above it.

    `skewness_range` is (2, t): the least and the greatest, in place of the estimate's own.
    """
    level = (1 + confidence) / 2
    dof = np.maximum(estimate.dof * (_SEQUENTIAL_DOF if sequential else 1), 1)
    student, normal = special.stdtrit(dof, level), special.ndtri(level)
    skewness = np.atleast_2d(estimate.skewness if skewness_range is None else skewness_range)
    error = np.hypot(np.sqrt(estimate.variance), estimate.bias)

    def margin(side: int) -> Array:
        worst = (side * skewness).max(axis=0, initial=0.0)
        skewed = (student + _SKEW_WEIGHT * (normal * worst) ** 2) * error
        return np.asarray(np.maximum(skewed, student * np.sqrt(least_variance)))

    return margin(-1), margin(+1)


def dof_of_sum(terms: list[Estimate]) -> Array:
    """Welch and Satterthwaite's, for each column: a sum has a steadier variance than a term."""
    variances, dofs = np.array([(term.variance, term.dof) for term in terms]).swapaxes(0, 1)
    pooled = 1 / ((variances / variances.sum(axis=0)) ** 2 / dofs).sum(axis=0)
    return np.asarray(np.fmax(pooled, dofs.min(axis=0)))


def one_sided_excess(estimate: Estimate, rows: int, chance: float) -> Array:
    """(2, t): what each margin needs besides, if its own end may miss with this chance at most.

    The misses that skew moves from one end to the other then count: (2 z^2 + 1) g / 6 standard
    errors make up for them (Hall 1988). Few rows may hide g, so it gets one of its own errors more.
    """
    skewness = np.outer([-1, 1], np.nan_to_num(estimate.skewness)) + np.sqrt(6) / rows
    shift = (2 * special.ndtri(chance) ** 2 + 1) / 6 * _SKEW_WEIGHT * skewness.clip(0)
    return np.asarray(shift * np.sqrt(estimate.variance))


def margins_of_events(estimate: Estimate, rows: Array, count: int, confidence: float) -> Array:
    """(2, t) margins for a mean whose error is that of a few events, from (m, t) of its rows.

    The sample that has too few of them has too small a variance as well. So the long side is that
    of Wilson's (1927) score interval, which for k equal events has a skewness of 1 / sqrt(k).
    """
    normal, deviations = special.ndtri((1 + confidence) / 2), rows - rows.mean(axis=0)
    skewness = np.nan_to_num(((deviations / rows.std(axis=0)) ** 3).mean(axis=0)) / np.sqrt(count)
    lean = normal * np.outer([-1, 1], skewness).clip(0) / 2
    error = np.hypot(np.sqrt(estimate.variance), estimate.bias)
    return np.asarray(normal * (np.hypot(1, lean) + lean) * error)


def rounding_error(value: float, span: float) -> float:
    """The margin below which floating point, and not sampling, limits a mean of such rows."""
    return _SUM_ROUNDING * float(np.spacing(abs(value))) + _ROW_ROUNDING * span


def unseen_chance(trials: int, confidence: float) -> float:
    """The largest chance that an event could have and not be seen: about 3 / n at 95%."""
    return float(-np.expm1(np.log1p(-confidence) / trials))


def exact_binomial(events: float, trials: int, confidence: float) -> Interval:
    """Clopper and Pearson's interval; one-sided when no event, or only events, were seen."""
    if events <= 0:
        return 0.0, unseen_chance(trials, confidence)
    if events >= trials:
        return 1 - unseen_chance(trials, confidence), 1.0
    tail = (1 - confidence) / 2
    low = special.betaincinv(events, trials - events + 1, tail)
    return float(low), float(special.betaincinv(events + 1, trials - events, 1 - tail))


def of_probability(interval: Interval, value: float) -> Interval:
    """The interval within [0, 1]. If an adjusted `value` lies outside, it moves in with it."""
    shift = min(max(value, 0.0), 1.0) - value
    low, high = np.clip(np.add(interval, shift), 0, 1)
    return float(low), float(high)
