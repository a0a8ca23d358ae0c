"""What a result gained over plain Monte Carlo, and what a run was expected to take."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import is_binary
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.calls import Calls
from varred_core.models.simulated import SimulatedModel
from varred_core.reporting.steering import native_seconds
from varred_core.scheduling.result import Result
from varred_core.scheduling.stages.reading import Reading

_MOSTLY_OVERHEAD = 5e-6  # seconds a row: a trial this fast says little of the main run's pace


@dataclass(frozen=True)
class Gains:
    """Of the first target."""

    plain_variance: float
    """In one plain row; in a comparison, in one row of each system."""
    variance_ratio: float
    efficiency: float
    """The time that a native plain loop needs for as short an interval, over all of the call's."""


def gains_of(result: Result, evaluator: Evaluator) -> Gains:
    facts, reading, stage = result.facts, result.reading, result.stage
    variance = _plain_variance(result)
    if reading is None:
        choice = result.outcome.choice
        forecast = choice.forecast if choice else None
        return Gains(variance, forecast.variance_ratio if forecast else math.nan, math.nan)
    if math.isinf(reading.targets[0].half_width):
        return Gains(variance, math.nan, math.nan)
    if (calls := result.calls) and calls.steering.names and not facts.is_comparison:
        paths = calls.plain_variance / reading.estimate.variance[0]
        ratio = paths / (reading.rows * calls.size)
        return Gains(variance, ratio, _efficiency(paths, result, evaluator))
    if not (result.plan.techniques or facts.is_comparison or result.is_telescoped):
        # Whoever limits `n` does not count the time that steering adds.
        is_steered = isinstance(facts.integrand, SimulatedModel) and result.goal.n is None
        efficiency = _efficiency(reading.rows, result, evaluator) if is_steered else 1.0
        return Gains(variance, 1.0, efficiency)
    evaluations = reading.rows * result.plan.integrand.evaluations
    evaluations = evaluator.budget.spent if result.is_telescoped else evaluations
    ours = reading.estimate.variance[0] * evaluations
    ratio = float(np.float64(variance) * facts.integrand.evaluations / ours)
    if stage is None or not result.plan.techniques:
        return Gains(variance, ratio, ratio)
    efficiency = _efficiency(ratio * evaluations, result, evaluator, least_seconds=stage.seconds)
    return Gains(variance, ratio, efficiency)


def projection(result: Result) -> tuple[float, float]:
    """The evaluations and seconds that the main run was expected to take."""
    choice, plain, goal = result.outcome.choice, result.facts.integrand, result.goal
    if choice is None:
        return math.nan, math.nan
    plan, pace = choice.stage.plan, choice.stage.pace
    if pace is None or pace < _MOSTLY_OVERHEAD:
        relative_cost = (plan.cost / plan.integrand.evaluations) / (plain.cost / plain.evaluations)
        pace = min(_plain_pace(result) * relative_cost, pace or math.inf)
    needed = choice.to_tolerance if choice.forecast else result.facts.plain_evaluations()
    evaluations = min(needed, goal.n or math.inf, (goal.seconds or math.inf) / pace)
    return evaluations, evaluations * pace


def pairing_gain(result: Result, gains: Gains) -> float | None:
    """In a comparison, what common random numbers alone cut the variance by."""
    paired, reading = float(result.facts.survey.batch.values[:, 0].var()), result.reading
    if reading is not None and reading.sample.terms is not None and reading.row_weights is None:
        paired = float((reading.sample.terms @ [1, -1]).var())
    return gains.plain_variance / paired if paired else None


def _efficiency(
    plain_evaluations: float, result: Result, evaluator: Evaluator, least_seconds: float = 0.0
) -> float:
    """From the evaluations that a plain loop needs for the same variance."""
    assert result.reading is not None
    plain_seconds = plain_evaluations * _native_pace(result, evaluator)
    seconds = max(evaluator.budget.clock.elapsed + evaluator.workers.overlap, least_seconds)
    return plain_seconds * _kept_by_the_interval(result.reading) / seconds


def _kept_by_the_interval(reading: Reading) -> float:
    """The share of a gain in variance that is left by few replicates, skew and unseen events."""
    target = reading.targets[0]
    normal_width = 2 * special.ndtri((1 + reading.confidence) / 2) * target.stderr
    return float(np.fmin(normal_width / np.ptp(target.interval), 1) ** 2)


def _native_pace(result: Result, evaluator: Evaluator) -> float:
    """The seconds that an evaluation takes in a plain loop of the user's own."""
    models = [system.probed.model for system in result.facts.systems]
    models = [model.model if isinstance(model, Calls) else model for model in models]
    simulations = [model.simulation for model in models if isinstance(model, SimulatedModel)]
    if len(simulations) < len(models):
        return _plain_pace(result)
    known = evaluator.native_pace or native_seconds(simulations, evaluator.laps)
    return known or _plain_pace(result)


def _plain_pace(result: Result) -> float:
    """A survey's small batches are mostly overhead, which a long run of the same model is not."""
    survey = result.facts.systems[0].survey if result.is_telescoped else result.facts.survey
    surveyed, stage = survey.seconds_per_row() / survey.integrand.evaluations, result.stage
    if stage is None or stage.plan.integrand is not survey.integrand or not stage.seconds:
        return surveyed
    return min(surveyed, stage.seconds / stage.evaluations)


def _plain_variance(result: Result) -> float:
    survey, reading = result.facts.survey, result.reading
    surveyed = survey.terms
    if reading is None:
        return float(surveyed.var(axis=0).sum())
    chance, own = float(reading.estimate.value[0]), reading.sample.terms
    # A survey of only zeros does not show that the target is an indicator.
    like_a_chance = 0 <= chance <= 1 if own is None else is_binary(own)
    if survey.batch.systems is None and like_a_chance and is_binary(surveyed):
        return max(chance * (1 - chance), 0.0)  # an adjusted estimate can leave [0, 1]
    variances = reading.plain_variances()
    return float((surveyed.var(axis=0) if variances is None else variances).sum())
