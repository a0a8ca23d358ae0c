"""Where time counts and steering does not repay its cost, run the model as a plain loop would."""

import math
from contextlib import suppress
from dataclasses import dataclass

from varred_core.capture.lasting import has_the_generators_to_itself
from varred_core.draws.stopwatch import recorded_laps
from varred_core.errors import ModelError
from varred_core.evaluation.budget import PILOT_SHARE
from varred_core.evaluation.evaluator import Evaluator, Seed, generator
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.native import Native
from varred_core.probing.agreement import same_rows
from varred_core.scheduling.learning import Learner
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.trial_runner import TrialRunner
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.scheduling.stages.stopping import grow

_TIMED_SHARE, _LEAST_TIMED, _SHORTEST_RUN = 1 / 256, 16, 512
"""Of the run, to time the native model. In a shorter run those rows would be missed."""
_CONFIRMING_SHARE = 1 / 24
"""Of the run, for a plan whose lead over the native model may be luck."""
_HANDICAP = 1.15
"""A fit may yet add to a plan's gain."""
_LONG_WAIT = 2.0
"""Seconds. With no deadline the seed alone should decide the answer, unless much is at stake."""


def native_if_quicker(winner: Stage, runner: TrialRunner, learner: Learner) -> Stage | None:
    """A stage of the native model, if that would make better use of the time."""
    facts, evaluator, budget = runner.facts, runner.evaluator, runner.evaluator.budget
    has_deadline, run = math.isfinite(facts.horizon), min(facts.horizon, _to_tolerance(runner))
    if not (_SHORTEST_RUN <= run < math.inf and facts.repeatable and winner.rows):
        return None
    if facts.vectorized:  # its draws come in arrays, which cost next to nothing to steer
        return None
    is_worth_timing = has_deadline or run * winner.seconds / winner.evaluations > _LONG_WAIT
    native = _native(facts.integrand, evaluator, is_wanted=is_worth_timing)
    if native is None or Reading.of_stage(winner).fair_rows is None:
        return None
    if not (rows := budget.grant(max(_TIMED_SHARE * run, _LEAST_TIMED), 2 * PILOT_SHARE)):
        return None
    seed = evaluator.stream("native pace")
    timed, pace = _timed(native, rows, seed, evaluator)
    duel = _Duel(winner, native, pace, run, has_deadline)
    if not (native.most_rows and duel.is_lost(runner, learner)):
        return None
    if budget.left() < rows or not same_rows(
        timed, evaluator.attempt(lambda: native.sample_again(rows, generator(seed)), rows)
    ):
        return None
    stage = runner.start(Plan(native), "native")
    stage.pace = pace
    return stage


def time_a_call(script: Integrand, paths: int, evaluator: Evaluator) -> None:
    """Under a deadline, see how quickly a script that averages its own paths runs by itself."""
    native = _native(script, evaluator, is_wanted=evaluator.budget.goal.seconds is not None)
    if native is not None and evaluator.budget.grant(paths) == paths:
        with suppress(ModelError):  # so few paths may be too few for it
            _timed(native, paths, evaluator.stream("native pace"), evaluator)


def _native(model: Integrand, evaluator: Evaluator, *, is_wanted: bool) -> Native | None:
    """A replay takes the answer from its record, as a first run may change the model."""
    native = Native.of(model)
    is_free = native is not None and is_wanted and has_the_generators_to_itself()
    return native if evaluator.budget.clock.finds(lambda: is_free) else None


def _timed(native: Native, rows: int, seed: Seed, evaluator: Evaluator) -> tuple[Batch, float]:
    """The model's loop alone, for so few rows may take less time than their seeding."""
    with recorded_laps() as laps:
        batch = evaluator.attempt(lambda: native.sample(rows, generator(seed)), rows)
    evaluator.native_pace = laps[-1].seconds / rows
    return batch, evaluator.native_pace


@dataclass(frozen=True)
class _Duel:
    """The race's winner against the native model, over a run of so many steered evaluations."""

    winner: Stage
    native: Native
    pace: float
    run: float
    has_deadline: bool

    def is_lost(self, runner: TrialRunner, learner: Learner) -> bool:
        """By the winner, even with more rows and with its best fit."""
        winner, gain = self.winner, _gain(self.winner, self.run)
        if self.has_deadline and self._loses(gain / rules.BEYOND_LUCK) and not self._loses(gain):
            wanted = _CONFIRMING_SHARE * self.run / winner.plan.integrand.evaluations
            if winner.plan.techniques and wanted >= 2 * winner.rows and grow(winner, wanted):
                gain = _gain(winner, self.run)
        if not self._loses(gain):
            return False
        seconds = winner.seconds
        fitted, winner.seconds = learner.fitted(winner, runner.facts, self.run), seconds
        return self._loses(max(gain, _gain(fitted, fitted.evaluations)))

    def _loses(self, gain: float) -> bool:
        steered = self.winner.seconds / self.winner.evaluations
        left = (self.run - self.winner.evaluations) * steered  # its rows count, and would be lost
        rows = self.run * (steered / self.pace if self.has_deadline else gain)
        handicap = _HANDICAP if self.has_deadline else rules.CLOCK_OVERRULES
        bar = handicap * self.run * gain * self.pace
        clock = self.winner.evaluator.budget.clock
        return clock.finds(lambda: left > bar and rows <= self.native.most_rows)


def _to_tolerance(runner: TrialRunner) -> float:
    """The evaluations that the leader needs. Whoever limits `n` cares for those, and not time."""
    goal, ranking = runner.evaluator.budget.goal, runner.standings.ranking
    return ranking[0].to_tolerance if ranking and goal.n is None else math.inf


def _gain(stage: Stage, evaluations: float) -> float:
    """In variance, once it has so many."""
    trial = Trial.of(stage)
    if not trial.variance:
        return math.inf
    growth = max(evaluations / trial.evaluations, 1.0) ** (trial.rate - 1)
    return float((trial.plain_variance or 0.0) / trial.rows / trial.variance * growth)
