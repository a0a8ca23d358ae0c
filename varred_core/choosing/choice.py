"""Choose the plan to run: the user's, the tree's, or the winner of the race."""

import enum
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from varred_core.choosing import rules
from varred_core.choosing.cross_fitting import CrossFitter, can_be_cross_fitted, fits_itself
from varred_core.choosing.forecasts import Forecast
from varred_core.choosing.pilot import Allowance
from varred_core.choosing.race import Race
from varred_core.choosing.recipes import culprit_of
from varred_core.choosing.tree import walk
from varred_core.choosing.trial_runner import TrialRunner
from varred_core.errors import (
    ModelError,
    NotApplicable,
    OverBudget,
    PluginError,
    Refuted,
    UsageError,
)
from varred_core.evaluation.evaluator import PILOT_SHARE, Engine
from varred_core.models.batches import BatchMeans
from varred_core.probing.facts import Facts
from varred_core.problems.user_code import user_traceback
from varred_core.running.plan import Plan, Recipe, names_of
from varred_core.running.reading import SMALL_SAMPLE
from varred_core.running.request import Request
from varred_core.running.runs import Run
from varred_core.techniques.technique import Adjustment, Technique

_LEARNING_SHARE = 0.9  # of the pilots' budget, for a plan that has no rivals


class Why(enum.Enum):
    ASKED_FOR = enum.auto()
    TREE = enum.auto()
    CUT_DOWN = enum.auto()  # to what could be had of the plan that was asked for, or the tree's
    UNRIVALLED = enum.auto()
    BEAT_THE_PICK = enum.auto()
    PICK_HELD = enum.auto()
    BEST_PILOT = enum.auto()  # the tree's pick had none
    CLOCK = enum.auto()
    UNFINISHED = enum.auto()
    SALVAGED = enum.auto()


@dataclass(frozen=True)
class Choice:
    run: Run
    """With the rows of its trial, if it had one."""
    why: Why
    forecasts: tuple[Forecast, ...] = ()
    obstacles: Mapping[str, NotApplicable] = field(default_factory=dict)
    failures: Mapping[str, Exception] = field(default_factory=dict)
    first_run: Run | None = None
    fitter: CrossFitter | None = None
    unaffordable: tuple[str, ...] = ()
    """The techniques that were asked for, or picked, but that the budget had no room for."""

    @property
    def forecast(self) -> Forecast | None:
        return next((found for found in self.forecasts if found.trial.plan is self.run.plan), None)

    @property
    def to_tolerance(self) -> float:
        return self.forecast.to_tolerance if self.forecast else math.inf


def choices(
    facts: Facts, request: Request, failures: Mapping[str, Exception], engine: Engine
) -> Iterator[Choice]:
    """The choice so far, whenever there are rows worth reporting. The last one stands."""
    runner, techniques = TrialRunner(facts, engine, failures), request.registry.techniques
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
        if runner.first_run is not None:
            yield _choice(runner, runner.first_run, Why.UNFINISHED)
            race.run_rivals()
        run, why = _winner(runner, pick)
        # A pilot may have won because its variance came out low, and would then stop the run early.
        if engine.goal.has_tolerance and not facts.scarce and why is not Why.UNRIVALLED:
            run = runner.start_afresh(run)
        yield replace(_choice(runner, run, why), fitter=race.cross_fitter(run))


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


def _choice(runner: TrialRunner, run: Run, why: Why) -> Choice:
    ranking = runner.standings.ranking
    return Choice(run, why, ranking, runner.obstacles, runner.failures, runner.first_run)


def _winner(runner: TrialRunner, pick: Recipe) -> tuple[Run, Why]:
    standings, engine = runner.standings, runner.engine
    if not standings.ranking:
        return runner.start(Plan(runner.facts.integrand)), Why.UNRIVALLED
    best, holder = standings.ranking[0], standings.of(pick)
    if len(standings.ranking) == 1:
        return best.trial.run, Why.UNRIVALLED
    # Scarce rows that have been run are not given up for a pick that is merely about as good.
    margin = 1.0 if runner.facts.scarce else rules.CLEARLY_BETTER
    if holder is None:
        why = Why.BEST_PILOT
    elif holder is not best and holder.cost >= margin * best.cost:
        why = Why.BEAT_THE_PICK
    else:
        best, why = holder, Why.PICK_HELD
    if engine.goal.has_tolerance or engine.goal.n is None:
        rank = engine.clock.settle(standings.ranking.index(best), lambda: standings.by_clock(best))
        if standings.ranking[rank] is not best:
            return standings.trials[rank].run, Why.CLOCK
    return best.trial.run, why


def _unraced(runner: TrialRunner, recipe: Recipe, why: Why, request: Request) -> Choice:
    """Build the plan, or as much of it as can be had."""
    try:
        plan, cross_fitted = _built(runner, recipe)
        run = _begun(runner, plan, request)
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
        fitter = CrossFitter(runner.facts, runner.engine, plan, cross_fitted, forced=True)
        return replace(_choice(runner, run, why), fitter=fitter if cross_fitted else None)
    without_it = tuple(part for part in recipe if part is not culprit)
    rest = _unraced(runner, without_it, Why.CUT_DOWN, request)
    too_dear = isinstance(runner.obstacles.get(culprit.name), OverBudget)
    return replace(rest, unaffordable=(culprit.name,) * too_dear + rest.unaffordable)


def _built(runner: TrialRunner, recipe: Recipe) -> tuple[Plan, tuple[Adjustment, ...]]:
    """The plan, and the adjustments that it leaves to learn from the run's own rows."""
    need, room = runner.standings.need, _LEARNING_SHARE * runner.engine.left(PILOT_SHARE)
    budget = min(max(need * PILOT_SHARE, rules.LEAST_FOR_A_CHOSEN_PLAN), room, rules.MOST_TO_LEARN)
    allowance = Allowance(need, budget, forced=True)
    if runner.facts.scarce and (cross_fitted := tuple(filter(fits_itself, recipe))):
        rest = tuple(technique for technique in recipe if technique not in cross_fitted)
        if can_be_cross_fitted(plan := runner.planner.build(rest, allowance)):
            return replace(plan, keeps_points=True), cross_fitted
    return runner.planner.build(recipe, allowance), ()


def _begun(runner: TrialRunner, plan: Plan, request: Request) -> Run:
    """A run of the plan, with a trial for the report's forecast if there is room for one."""
    need = runner.standings.need
    rows = need * (rules.RACE_SHARE if request.dry_run else rules.TRIAL_SHARE)
    if runner.facts.scarce and runner.engine.goal.has_tolerance:
        rows = min(rows, rules.LEAST_TRIAL)
    if runner.try_out(plan, rows, max(need * rules.RACE_SHARE, 2 * rules.LEAST_TRIAL)):
        return runner.standings.trials[0].run
    return runner.start(plan)


def _is_excused(obstacle: NotApplicable, runner: TrialRunner) -> bool:
    """Whether the user could not have known that the technique would not apply."""
    return (
        isinstance(obstacle, OverBudget)
        or bool(runner.facts.refuted)
        or runner.engine.left() <= SMALL_SAMPLE
        or isinstance(runner.facts.systems[0].probed.model, BatchMeans)
    )
