"""Choose the plan to stage: the user's, the tree's, or the winner of the race."""

import enum
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import (
    ModelError,
    NotApplicable,
    OverBudget,
    PluginError,
    Refuted,
    UsageError,
)
from varred_core.evaluation.budget import PILOT_SHARE
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.batches import BatchMeans
from varred_core.probing.facts import Facts
from varred_core.problems.user_code import user_traceback
from varred_core.scheduling.cross_fitting import can_be_cross_fitted
from varred_core.scheduling.learning import Learner, is_only_a_fit, repays_folds
from varred_core.scheduling.letting_go import native_if_quicker
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.forecasts import Forecast, forecasts
from varred_core.scheduling.race.pilot import Allowance
from varred_core.scheduling.race.race import Race
from varred_core.scheduling.race.trial_runner import TrialRunner
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.recipes import culprit_of
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.plan import Plan, Recipe, names_of
from varred_core.scheduling.stages.reading import SMALL_SAMPLE, Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.scheduling.tree import walk
from varred_core.techniques.technique import Adjustment, Technique

_HARM = 3  # times the variance: as much as a target loses by having only a third of the rows
_LEARNING_SHARE = 0.9  # of the pilots' budget, for a plan that has no rivals


class Why(enum.Enum):
    ASKED_FOR = enum.auto()
    TREE = enum.auto()
    CUT_DOWN = enum.auto()  # to what could be had of the plan that was asked for, or the tree's
    UNRIVALLED = enum.auto()
    BEAT_THE_PICK = enum.auto()
    PICK_HELD = enum.auto()
    BEST_PILOT = enum.auto()  # the tree's pick had none
    BEST_FIT = enum.auto()  # a rival was ahead of it until both had their controls
    CLOCK = enum.auto()
    UNFINISHED = enum.auto()
    SALVAGED = enum.auto()
    VERSIONS = enum.auto()
    LET_GO = enum.auto()


@dataclass(frozen=True)
class Choice:
    stage: Stage
    """With the rows of its trial, if it had one."""
    why: Why
    learner: Learner
    forecasts: tuple[Forecast, ...] = ()
    obstacles: Mapping[str, NotApplicable] = field(default_factory=dict)
    failures: Mapping[str, Exception] = field(default_factory=dict)
    first_stage: Stage | None = None
    unaffordable: tuple[str, ...] = ()
    """The techniques that were asked for, or picked, but that the budget had no room for."""

    @property
    def forecast(self) -> Forecast | None:
        return next(
            (found for found in self.forecasts if found.trial.plan is self.stage.plan.unfitted),
            None,
        )

    @property
    def to_tolerance(self) -> float:
        return self.forecast.to_tolerance if self.forecast else math.inf


def choices(
    facts: Facts, request: Request, failures: Mapping[str, Exception], evaluator: Evaluator
) -> Iterator[Choice]:
    """The choice so far, whenever there are rows worth reporting. The last one stands."""
    runner, techniques = TrialRunner(facts, evaluator, failures), request.registry.techniques
    picked = walk(facts)["pick"]
    pick: Recipe = (techniques[picked],) if picked in techniques and picked not in failures else ()
    if request.use is not None:
        yield _unraced(runner, request.use, Why.ASKED_FOR, request)
    elif request.follows_tree:
        why = Why.TREE if names_of(pick) == [picked] else Why.CUT_DOWN
        yield _unraced(runner, pick, why, request)
    else:
        race = Race(runner, request.registry.in_role(Technique), pick)
        race.run_anchor()
        if runner.first_stage is not None:
            yield _choice(runner, runner.first_stage, Why.UNFINISHED, race.learner)
            race.run_rivals()
        stage, why = _with_controls(*_winner(runner, pick), runner, race.learner)
        if native := native_if_quicker(stage, runner, race.learner):
            yield _choice(runner, native, Why.LET_GO, Learner(evaluator, ()))
            return
        companion = _companion_of(stage, runner)
        is_cheap = (
            stage.evaluations <= evaluator.price.unnoticed and stage.plan.unfitted is stage.plan
        )
        # A pilot that won because its variance came out low would stop the run early.
        if evaluator.budget.goal.has_tolerance and is_cheap and runner.standings.is_close(stage):
            stage = runner.start_afresh(stage)
        stage.companion = companion
        yield _choice(runner, stage, why, race.learner)


def blame(
    error: Exception, recipe: Recipe, suspect: Technique | None, request: Request
) -> Technique:
    """The technique at fault; or raise the error, if the run cannot go on without it."""
    culprit = culprit_of(error, recipe, suspect)
    if culprit is None or (request.use is not None and isinstance(error, ModelError)):
        raise error
    if request.use is not None:
        plan = " + ".join(names_of(recipe))
        raise PluginError(f"The plan {plan} failed:\n{user_traceback(error)}") from None
    return culprit


def _choice(runner: TrialRunner, stage: Stage, why: Why, learner: Learner) -> Choice:
    ranking, first = runner.standings.ranking, runner.first_stage
    return Choice(stage, why, learner, ranking, runner.obstacles, runner.failures, first)


def _winner(runner: TrialRunner, pick: Recipe) -> tuple[Stage, Why]:
    standings, evaluator = runner.standings, runner.evaluator
    if not standings.ranking:
        return runner.start(Plan(runner.facts.integrand)), Why.UNRIVALLED
    best, holder = standings.ranking[0], standings.of(pick)
    if len(standings.ranking) == 1:
        return best.trial.stage, Why.UNRIVALLED
    # Dear rows that have been run are not given up for a pick that is merely about as good.
    margin = rules.CLEARLY_BETTER if best.trial.evaluations <= evaluator.price.unnoticed else 1.0
    if holder is None:
        why = Why.BEST_PILOT
    elif holder is not best and holder.cost >= margin * best.cost:
        why = Why.BEAT_THE_PICK
    else:
        best, why = holder, Why.PICK_HELD
    if evaluator.budget.goal.has_tolerance or evaluator.budget.goal.n is None:
        rank = evaluator.budget.clock.settle(
            standings.ranking.index(best), lambda: standings.by_clock(best)
        )
        if standings.ranking[rank] is not best:
            return standings.trials[rank].stage, Why.CLOCK
    return best.trial.stage, why


def _with_controls(
    winner: Stage, why: Why, runner: TrialRunner, learner: Learner
) -> tuple[Stage, Why]:
    """A rival has beaten the first stage only if it is still ahead once both have controls."""
    first, facts, need = runner.first_stage, runner.facts, runner.standings.need
    if first is None or first is winner or runner.standings.of(first.plan.techniques) is None:
        return winner, why
    if (challenger := learner.fitted(first, facts, need)) is first:
        return winner, why
    trials = [Trial.of(stage) for stage in (challenger, learner.fitted(winner, facts, need))]
    best = forecasts(trials, facts, runner.evaluator.budget.goal)[0].trial.stage
    if best is challenger and _catches_up(winner, first, runner):
        return _with_controls(winner, why, runner, learner)
    return best, Why.BEST_FIT if best is challenger else why


def _catches_up(rival: Stage, first: Stage, runner: TrialRunner) -> bool:
    """A short trial shows little of a sequence's rate, so it gets the rows that its judge had."""
    is_affordable = first.evaluations <= rules.RACE_SHARE * runner.standings.need
    is_behind = 2 * rival.evaluations <= first.evaluations
    if is_affordable and is_behind and runner.evaluator.price.is_rationed:
        with runner.guarding(rival.plan.techniques):
            return runner.extend(rival, first.evaluations / rival.plan.integrand.evaluations)
    return False


def _companion_of(winner: Stage, runner: TrialRunner) -> tuple[Stage, Array] | None:
    """A tilt is made for the first target. The first stage goes on for those that it harms."""
    first, estimands = runner.first_stage, runner.facts.estimands
    is_tilted = winner.rows and winner.sample().weights is not None
    if first is None or not is_tilted or len(runner.facts.targets) == 1:
        return None
    tilted, untilted = (Reading.of_stage(stage).of(estimands).targets for stage in (winner, first))
    harmed = [
        theirs.events is None
        and ours.half_width**2 * winner.evaluations
        > _HARM * theirs.half_width**2 * first.evaluations
        for ours, theirs in zip(tilted[1:], untilted[1:], strict=True)
    ]
    return (first, np.array([False, *harmed])) if any(harmed) else None


def _unraced(runner: TrialRunner, recipe: Recipe, why: Why, request: Request) -> Choice:
    """Build the plan, or as much of it as can be had."""
    try:
        plan, cross_fitted = _built(runner, recipe)
        stage = _begun(runner, plan, request)
    except NotApplicable as obstacle:
        culprit = runner.planner.first_unbuilt(recipe)
        if request.use is not None and not _is_excused(obstacle, runner):
            raise UsageError(f"{culprit.name} does not apply: {obstacle}.") from None
        runner.pass_over(culprit, obstacle)
    except Refuted:
        raise
    except Exception as error:
        suspect = runner.planner.first_unbuilt(recipe) if recipe else None
        culprit = blame(error, recipe, suspect, request)
        runner.rule_out(culprit, error)
    else:
        return _choice(runner, stage, why, Learner(runner.evaluator, cross_fitted, forced=True))
    without_it = tuple(part for part in recipe if part is not culprit)
    rest = _unraced(runner, without_it, Why.CUT_DOWN, request)
    too_dear = isinstance(runner.obstacles.get(culprit.name), OverBudget)
    return replace(rest, unaffordable=(culprit.name,) * too_dear + rest.unaffordable)


def _built(runner: TrialRunner, recipe: Recipe) -> tuple[Plan, tuple[Adjustment, ...]]:
    """The plan, and the adjustments that it leaves to learn from the run's own rows."""
    need, room = runner.standings.need, _LEARNING_SHARE * runner.evaluator.budget.left(PILOT_SHARE)
    budget = min(max(need * PILOT_SHARE, rules.LEAST_FOR_A_CHOSEN_PLAN), room, rules.MOST_TO_LEARN)
    allowance = Allowance(need, budget, forced=True)
    price, last = runner.evaluator.price, (None, *recipe)[-1]
    if isinstance(last, Adjustment) and is_only_a_fit(last):
        plan = runner.planner.build(recipe[:-1], allowance)
        if can_be_cross_fitted(plan) and repays_folds(last, plan, need, price):
            return replace(plan, keeps_points=True), (last,)
    return runner.planner.build(recipe, allowance), ()


def _begun(runner: TrialRunner, plan: Plan, request: Request) -> Stage:
    """A run of the plan, with a trial for the report's forecast if there is room for one."""
    need = runner.standings.need
    rows = need * (rules.RACE_SHARE if request.dry_run else rules.TRIAL_SHARE)
    if runner.evaluator.budget.goal.has_tolerance:
        rows = min(rows, max(runner.evaluator.price.unnoticed, rules.LEAST_FORECAST))
    if runner.try_out(plan, rows, max(need * rules.RACE_SHARE, 2 * rules.LEAST_FORECAST)):
        return runner.standings.trials[0].stage
    return runner.start(plan)


def _is_excused(obstacle: NotApplicable, runner: TrialRunner) -> bool:
    """Whether the user could not have known that the technique would not apply."""
    return (
        isinstance(obstacle, OverBudget)
        or bool(runner.facts.refuted)
        or runner.evaluator.budget.left() <= SMALL_SAMPLE
        or isinstance(runner.facts.systems[0].probed.model, BatchMeans)
    )
