"""Where time binds and steering does not repay its cost, run the model as a plain loop would."""

import math
import time
from functools import partial

from varred_core.evaluation.budget import PILOT_SHARE
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.native import Native, has_the_generators_to_itself
from varred_core.scheduling.learning import Learner
from varred_core.scheduling.race.trial_runner import TrialRunner
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage

_TIMED_SHARE, _LEAST_TIMED = 1 / 256, 16
"""Of the run, to time the native model."""
_HANDICAP = 1.15
"""A plan's gain grows with its rows, and a fit may yet add to it."""


def native_if_quicker(winner: Stage, runner: TrialRunner, learner: Learner) -> Stage | None:
    """A stage of the native model, if that would give the narrower interval in the time left."""
    facts, budget = runner.facts, runner.evaluator.budget
    native = Native.of(facts.integrand) if math.isfinite(facts.horizon) else None
    if (
        native is None
        or not winner.rows
        or winner.pace is None
        or Reading.of_stage(winner).fair_rows is None
    ):
        return None
    if not budget.clock.settle(0, lambda: int(has_the_generators_to_itself())):
        return None
    rows = budget.grant(max(_TIMED_SHARE * facts.horizon, _LEAST_TIMED), 2 * PILOT_SHARE)
    if not rows:
        return None
    pace = runner.evaluator.native_pace = _pace(native, rows, runner.evaluator)
    left = 1 - winner.evaluations / facts.horizon  # the winner's rows count, and would be lost

    def is_quicker(gain: float) -> bool:
        theirs = left * winner.seconds / winner.evaluations
        return bool(budget.clock.settle(0, lambda: int(_HANDICAP * gain * pace < theirs)))

    if not is_quicker(_gain(winner)):
        return None
    seconds = winner.seconds
    fitted, winner.seconds = learner.fitted(winner, facts, facts.horizon), seconds
    if not is_quicker(_gain(fitted)):
        return None
    stage = runner.start(Plan(native), "native")
    stage.pace = pace
    return stage


def _pace(native: Native, rows: int, evaluator: Evaluator) -> float:
    """In one call, since the many short blocks of a trial would be mostly overhead."""
    started = time.perf_counter()
    evaluator.attempt(partial(native.sample, rows, evaluator.rng("native pace")), rows)
    return (time.perf_counter() - started) / rows


def _gain(stage: Stage) -> float:
    trial = Trial.of(stage)
    return (
        (trial.plain_variance or 0.0) / trial.rows / trial.variance if trial.variance else math.inf
    )
