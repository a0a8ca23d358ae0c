"""For a script that averages its own paths: choose how a call's draws are steered, and its size."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from varred_core.errors import ModelError, NotApplicable, UsageError
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.points import Points
from varred_core.models.batches import LEAST_BATCHES
from varred_core.models.calls import Calls, OnePath, Steering
from varred_core.models.integrand import ChangeOfVariables
from varred_core.models.simulated import SimulatedModel
from varred_core.probing.facts import Facts, System
from varred_core.probing.probed import Finding, ProbedModel
from varred_core.probing.survey import Survey
from varred_core.scheduling.letting_go import time_a_call
from varred_core.scheduling.race.pilot import Allowance
from varred_core.scheduling.race.planning import Planner
from varred_core.scheduling.recipes import is_aid
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.plan import Recipe
from varred_core.techniques.parts import SequenceSampler
from varred_core.techniques.technique import Design, Reformulation

_CALLS = 1.5 * LEAST_BATCHES
"""That a run is sized for. Longer calls gain more from a design than further calls do."""
_FEWEST_CALLS = 8
_MOST_VALUES, _LEAST_PATHS, _MOST_PATHS = 2**22, 16, 2**18
_TRIAL_CALLS, _PLAIN_CALLS, _TRIAL_PATHS, _TRIAL_SHARE = 8, 48, 1024, 1 / 32
_LEARNING_CALLS_PER_AXIS, _MOST_LEARNING_CALLS, _LEARNING_SHARE = 8, 768, 1 / 8
_TIMED_PART = 1 / 4  # of a call, to time the script by itself: about a hundredth of the run
_USUAL_RATE = 1.4
_ROUNDING = 1e-9


def in_whole_calls(
    probed: ProbedModel, request: Request, evaluator: Evaluator, *, alone: bool
) -> ProbedModel:
    """Unless it is `alone`, it learns no rotation: that would part its draws from the other's."""
    script, own, budget = probed.model, probed.problem.own_size, evaluator.budget
    assert isinstance(script, SimulatedModel)
    calls, interacts = Calls(script, probed.least_batch, Steering()), False
    if probed.least_batch != own:
        try:
            calls, interacts = _piloted(probed, request, evaluator, alone=alone)
        except ModelError:  # so few paths may be too few for it
            if own is None or budget.left() < _FEWEST_CALLS * own:
                raise
            calls = Calls(script, own, Steering())
    if budget.left() < 2 * calls.size:
        raise UsageError("With size=, n counts paths. Allow a thousand or more.")
    findings = probed.findings
    if interacts or probed.interaction:
        is_short = interacts and own is not None and calls.size < own
        message = (
            f"The paths of a call depend on each other, so this is the script's mean at "
            f"{probed.problem.size}={calls.size:,}. Any bias that it has at that size stays."
        )
        advice = " That is fewer than its default, so the interval cannot be trusted. Raise n."
        findings += (Finding("rows-interact", message + advice * is_short, unreliable=is_short),)
    batch = evaluator.sample(calls, 1)[0]
    return replace(probed, model=calls, batch=batch, interaction=None, findings=findings)


def _piloted(
    probed: ProbedModel, request: Request, evaluator: Evaluator, *, alone: bool
) -> tuple[Calls, bool]:
    """The best calls, and whether their paths were seen to depend on each other."""
    script, left = probed.model, evaluator.budget.left()
    assert isinstance(script, SimulatedModel)
    largest = min(_MOST_VALUES // max(script.dimension, script.footprint, 1), _MOST_PATHS)
    trial = floor_power_of_two(min(_TRIAL_PATHS, largest, _TRIAL_SHARE * left / _TRIAL_CALLS))
    interacts = left > _FEWEST_CALLS * _LEAST_PATHS and _paths_interact(
        script, max(trial, 2 * _LEAST_PATHS), evaluator
    )
    may_learn = alone and trial == _TRIAL_PATHS and not interacts
    steerings = list(_steerings(probed, request, evaluator, may_learn=may_learn))
    plain, variances = math.nan, [math.inf] * len(steerings)
    if trial >= _LEAST_PATHS:
        small = max(trial // _TRIAL_CALLS, _LEAST_PATHS)
        count = _PLAIN_CALLS * (2 if trial == _TRIAL_PATHS else 1)  # a long run can spare more
        plain = small * _variance(Calls(script, small, Steering()), count, evaluator)
        variances = [
            _variance(Calls(script, trial, each), _TRIAL_CALLS, evaluator) for each in steerings
        ]
    best, affordable = int(np.argmin(variances)), _affordable(evaluator)
    size = min(affordable, _needed(probed, variances[best], trial, evaluator), largest)
    if interacts:  # its bias falls with its size, so it gets its own if fewer calls allow that
        size = max(
            size, min(2 * (probed.problem.own_size or 0), affordable * _CALLS / _FEWEST_CALLS)
        )
    calls = Calls(script, max(floor_power_of_two(size), _LEAST_PATHS), steerings[best])
    calls.plain_variance = plain or math.nan
    # A power of two would crowd the cache, as a script's own number of paths does not.
    if alone and (paths := int(round(_TIMED_PART * calls.size, -3))):
        time_a_call(script, paths, evaluator)
    return calls, interacts


def _steerings(
    probed: ProbedModel, request: Request, evaluator: Evaluator, *, may_learn: bool
) -> Iterator[Steering]:
    """A sequence; and the same after each change of variables that leaves the law as it is."""
    script = probed.model
    assert isinstance(script, SimulatedModel)
    known = request.registry.techniques.values() if request.use is None else request.use
    designs = [each for each in request.registry.in_role(Design)[:1] if each in known]
    if unusable := [
        each.name for each in request.use or () if not (each in designs or is_aid(each))
    ]:
        raise UsageError(f"{unusable[0]} does not apply: with size=, use sobol, or rotation,sobol.")
    if not (script.dimension and designs) or request.follows_tree:
        yield Steering()
        return
    aids = [
        each for each in known if isinstance(each, Reformulation) and is_aid(each) and may_learn
    ]
    survey = Survey(OnePath(script), evaluator, probed.batch)
    planner = Planner(Facts((System(probed, survey),), survey), evaluator)
    calls = min(_LEARNING_CALLS_PER_AXIS * (script.dimension + 8), _MOST_LEARNING_CALLS)
    each = survey.integrand.evaluations
    wanted = evaluator.budget.grant(calls * each, _LEARNING_SHARE, _pace(survey) if aids else None)
    recipes: list[Recipe] = [(*designs,), *((aid, *designs) for aid in aids)]
    for recipe in recipes:
        with suppress(NotApplicable, ModelError):  # a script may fail on so few paths
            plan = planner.build(recipe, Allowance(math.inf, wanted, forced=False))
            change = plan.integrand if isinstance(plan.integrand, ChangeOfVariables) else None
            if isinstance(plan.sampler, SequenceSampler) and _keeps_the_law(change, len(recipe)):
                yield Steering(tuple(plan.names), plan.sampler, change)
    yield Steering()


def _pace(survey: Survey) -> float | None:
    """Of calls of one path, which are all overhead; None if the script takes no such call."""
    with suppress(ModelError):
        return survey.evaluator.sample(survey.integrand, 1)[1] / survey.integrand.evaluations
    return None


def _keeps_the_law(change: ChangeOfVariables | None, parts: int) -> bool:
    """A script cannot be given weights."""
    if change is None:
        return parts == 1
    centre = Points(np.full((1, change.dimension), 0.5))
    return change.dimension == change.inner.dimension and change.transform(centre)[1] is None


def _variance(calls: Calls, count: int, evaluator: Evaluator) -> float:
    return float(evaluator.sample(calls, count)[0].values[:, 0].var(ddof=1))


def _paths_interact(script: SimulatedModel, paths: int, evaluator: Evaluator) -> bool:
    """Whether a call's mean differs from that of its two halves, on the same draws."""
    points = Points.random(evaluator.rng("halves"), paths, script.dimension)
    seed, parts = evaluator.stream("halves"), (points, points[: paths // 2], points[paths // 2 :])
    whole, *halves = (
        evaluator.in_one_call(script, part, seed).values[:, 0].mean() for part in parts
    )
    is_steered = script.dimension >= script.footprint
    return is_steered and not math.isclose(
        whole, np.mean(halves), rel_tol=_ROUNDING, abs_tol=_ROUNDING
    )


def _affordable(evaluator: Evaluator) -> float:
    budget = evaluator.budget

    def in_time() -> int:
        seconds = budget.goal.seconds
        left = max((seconds or 0) - budget.clock.elapsed, 0)
        return floor_power_of_two(left / budget.pace / _CALLS) if seconds else 0

    return min(budget.left() / _CALLS, budget.clock.settle(0, in_time) or math.inf)


def _needed(probed: ProbedModel, variance: float, paths: int, evaluator: Evaluator) -> float:
    """The size at which the least number of calls meets the tolerance."""
    goal, mean = evaluator.budget.goal, probed.batch.values[:, 0].mean()
    if not (tolerance := float(goal.tolerance(np.array(mean), np.array(1.0)))):
        return math.inf
    allowed = LEAST_BATCHES * (tolerance / special.ndtri((1 + goal.confidence) / 2)) ** 2
    return float(paths * max(2 * (variance / allowed) ** (1 / _USUAL_RATE), 1))
