"""Project each trial to the goal, by the best knowledge that any of them has of the problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core.arrays import is_binary
from varred_core.evaluation.budget import UNLIMITED
from varred_core.evaluation.goal import Goal
from varred_core.probing.facts import Facts
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.recipes import is_aid
from varred_core.techniques.technique import Adjustment

_MOST_NARROWING = 1e50  # of an interval: the rows for more would overflow
_LEAST_LEFT = 1 / 2  # of a plan's need: a trial that looks done may not be
_UNRELIABLE_UNDERSTATES = 4  # a tilted trial's variance, when a few rows carry it


@dataclass(frozen=True, eq=False)
class Forecast:
    trial: Trial
    evaluations: float
    """To the goal, or to the precision that the budget allows the best plan."""
    to_tolerance: float
    """The evaluations for the tolerance alone; infinite without one."""
    price: float
    """Of one evaluation under this plan."""
    cost: float
    """Counted, of what it has still to run. This decides the race."""
    advantage: float
    """Plain Monte Carlo's cost over that."""
    variance_ratio: float


@dataclass(frozen=True)
class _Curve:
    """A half-width against the evaluations, through one trial."""

    evaluations: int
    half_width: float
    rate: float
    floor: float  # the part that stands for rows not seen, and falls as 1 / evaluations

    def at(self, evaluations: float) -> float:
        growth = max(evaluations / self.evaluations, 1.0)
        return float(max(self.half_width * growth ** (-self.rate / 2), self.floor / growth))

    def reaching(self, half_width: float) -> float:
        growth = min(self.half_width / half_width, _MOST_NARROWING) ** (2 / self.rate)
        needed = max(growth, self.floor / half_width) * self.evaluations
        return float(max(needed, rules.LEAST_FORECAST))


def forecasts(trials: Sequence[Trial], facts: Facts, goal: Goal) -> list[Forecast]:
    """Cheapest first."""
    if not trials:
        return []
    mean, plain_variance = _plain_moments(trials, facts)
    normal = float(special.ndtri((1 + goal.confidence) / 2))
    variances = [_believed_variance(trial, trials, plain_variance, facts) for trial in trials]
    curves = [
        _curve(trial, variance, _believed_rate(trial, trials, facts), normal)
        for trial, variance in zip(trials, variances, strict=True)
    ]
    tolerance = float(goal.tolerance(mean + facts.survey.offsets[:1], facts.survey.units[:1])[0])
    left = facts.evaluations_left()
    unbounded = left > UNLIMITED / 2 and tolerance > 0
    reachable = 0.0 if unbounded else min(curve.at(curve.evaluations + left) for curve in curves)
    # If systems share their first target, all that is known is what the others need of plain rows.
    is_settled = facts.is_comparison and not tolerance and facts.plain_evaluations() < left
    target = 0.0 if is_settled else max(tolerance, reachable)
    plain = facts.integrand
    # What an evaluation is worth beyond its counted cost is the same under every plan.
    surcharge = max(facts.survey.evaluator.price.each - plain.cost / plain.evaluations, 0)
    narrowing = min(normal / target, _MOST_NARROWING) if target > 0 else math.nan
    plain_cost = plain_variance * narrowing**2 * (plain.cost + surcharge * plain.evaluations)
    found = []
    for trial, variance, curve in zip(trials, variances, curves, strict=True):
        needed = curve.reaching(target) if target > 0 else facts.plain_evaluations()
        price = trial.plan.cost / trial.plan.integrand.evaluations + surcharge
        cost = max(needed - trial.evaluations, needed * _LEAST_LEFT) * price * _handicap(trial)
        ratio = np.float64(plain_variance * plain.evaluations) / (variance * trial.evaluations)
        if not trial.plan.techniques and not facts.is_comparison:
            ratio = np.float64(1)
        advantage = plain_cost / cost if plain_cost else math.nan  # no row has varied
        to_tolerance = (
            curve.reaching(tolerance) if tolerance else needed if is_settled else math.inf
        )
        found.append(Forecast(trial, needed, to_tolerance, price, cost, advantage, float(ratio)))
    # Plain sampling's own trial, if it had one, is the baseline: it is forecast as its rivals are.
    baseline = next((rival for rival in found if not rival.trial.plan.techniques), None)
    if baseline is not None and not facts.is_comparison:
        found = [replace(rival, advantage=baseline.cost / rival.cost) for rival in found]
    return sorted(found, key=lambda forecast: forecast.cost)


def _plain_moments(trials: Sequence[Trial], facts: Facts) -> tuple[float, float]:
    """The first target's mean, and its variance in one plain row (of both systems together)."""
    batch, terms = facts.survey.batch, facts.survey.terms
    surveyed = float(terms.var(axis=0).sum())
    is_chance = not facts.is_comparison and is_binary(terms)
    blind = (0, 1) if is_chance else (0,)  # the estimates of trials that met no rare row
    informative = [trial for trial in trials if trial.value not in blind]
    if not informative:
        seen = [trial.plain_variance or 0.0 for trial in trials]
        return float(batch.values[:, 0].mean()), max(surveyed, *seen)
    best = min(informative, key=lambda trial: (not trial.reliable, trial.variance / trial.value**2))
    own = best.reading.sample.terms
    if is_chance and (own is None or is_binary(own)):
        return best.value, abs(best.value * (1 - best.value))
    if best.is_weighted and best.plain_variance:
        return best.value, best.plain_variance
    samples = [(trial.plain_variance, trial.rows) for trial in trials if trial.plain_variance]
    variances, sizes = zip((surveyed, len(batch)), *samples, strict=True)
    return best.value, float(np.average(variances, weights=sizes))


def _believed_variance(
    trial: Trial, trials: Sequence[Trial], plain_variance: float, facts: Facts
) -> float:
    """A trial that missed a rare event or a peak must not pass for precise."""
    plain = plain_variance / trial.rows
    if trial.plain_variance is None:
        return trial.variance if trial.value or trial.variance else plain
    if trial.is_weighted:
        if trial.reliable:
            return trial.variance
        # The more of the answer a tilt misses, the smaller its own figures.
        sizes = (other.value**2 for other in trials if other.reliable or other is trial)
        return max(_UNRELIABLE_UNDERSTATES * trial.variance, *sizes) or plain
    if not trial.plain_variance or not (trial.reliable or facts.is_comparison):
        return plain
    return trial.variance * plain_variance / trial.plain_variance


def _believed_rate(trial: Trial, trials: Sequence[Trial], facts: Facts) -> float:
    """A control's gain fades as a sequence grows, so it never adds to the sequence's rate."""
    *rest, last = trial.plan.techniques or (None,)
    unadjusted = [other for other in trials if list(other.plan.techniques) == rest]
    guides = [trial, *unadjusted] if isinstance(last, Adjustment) else [trial]
    rate = min(guide.rate if guide.reliable else 1.0 for guide in guides)
    return (
        max(rate, rules.USUAL_SEQUENCE_RATE)
        if trial.is_sequence and facts.survey.evaluator.price.is_rationed
        else rate
    )


def _curve(trial: Trial, variance: float, rate: float, normal: float) -> _Curve:
    quantile = normal * (rules.REPLICATE_WIDENING if trial.is_sequence else 1.0)
    error = math.hypot(math.sqrt(variance), trial.bias)
    return _Curve(trial.evaluations, quantile * error, rate, trial.floor)


def _handicap(trial: Trial) -> float:
    return math.prod(
        rules.FADING_HANDICAP
        if is_aid(technique) or (trial.is_sequence and isinstance(technique, Adjustment))
        else rules.PART_HANDICAP
        for technique in trial.plan.techniques
    )
