"""Confidence intervals that allow for few units, for skew, and for stopping early."""

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.statistics.summary import Estimate


def half_width(estimate: Estimate, confidence: float, *, wary: bool = False) -> Array:
    """Student's half-width, widened to hold both ends of Johnson's (1978) skew-corrected interval.

    `wary` counts only half the degrees of freedom, which matters just when the variance is
    uncertain. It is for runs that stop once their interval is short, which favours a variance that
    came out low, and for replicates, whose errors are far from normal.
    """
    level = (1 + confidence) / 2
    dof = np.maximum(estimate.dof / 2, 1) if wary else estimate.dof
    skew = np.abs(estimate.skewness) * (2 * special.ndtri(level) ** 2 + 1) / 6
    skew += 5 * estimate.skewness**2  # a skewed sample understates its own skewness
    return np.asarray((special.stdtrit(dof, level) + skew) * np.sqrt(estimate.variance))


def unseen_chance(trials: int, confidence: float) -> float:
    """The largest chance that an event could have and not be seen: about 3 / n at 95%."""
    return float(-np.expm1(np.log1p(-confidence) / trials))


def exact_binomial(events: float, trials: int, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's interval; one-sided when no event, or only events, were seen."""
    if events <= 0:
        return 0.0, unseen_chance(trials, confidence)
    if events >= trials:
        return 1 - unseen_chance(trials, confidence), 1.0
    tail = (1 - confidence) / 2
    low = special.betaincinv(events, trials - events + 1, tail)
    return float(low), float(special.betaincinv(events + 1, trials - events, 1 - tail))
