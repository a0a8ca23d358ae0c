"""The main run: the chosen stage grows to the goal, learning and watching as it goes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from varred_core.errors import Refuted
from varred_core.evaluation.budget import PILOT_SHARE
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.facts import Facts
from varred_core.probing.locating import restated
from varred_core.scheduling.choice import Choice, Why, blame
from varred_core.scheduling.learning import TAUGHT_ROWS, Learner
from varred_core.scheduling.outcome import Outcome
from varred_core.scheduling.race.forecasts import forecasts
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.relocation import located_by, relocated
from varred_core.scheduling.request import Request
from varred_core.scheduling.scouting.scouts import Scouts
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import SMALL_SAMPLE, Reading, refutation, unadjusted
from varred_core.scheduling.stages.sequences import start_stage
from varred_core.scheduling.stages.stage import Stage, capacity
from varred_core.scheduling.stages.stopping import Stop, StoppingRule, grow

_MOST_MOVES = 8
_COMPANION_SHARE, _NEARLY = 1 / 3, 0.9
_LEAST_BLOCKS = 4  # in a round, so that workers can share even a short run


class ChooseAgain(Exception):
    """The chosen plan broke, was aimed amiss, or has no rows to take on to a later goal."""

    def __init__(self, facts: Facts, failures: Mapping[str, Exception]) -> None:
        self.facts, self.failures = facts, failures


def run_to_goals(
    facts: Facts, choice: Choice, request: Request, evaluator: Evaluator
) -> Iterator[Outcome]:
    """There are several only where a checkpoint was continued with a larger budget."""
    _require_well_aimed(facts, choice, evaluator, PILOT_SHARE)
    while True:
        for outcome in _run_to_goal(Outcome(facts, choice), request, evaluator):
            yield outcome
        assert outcome.choice is not None
        if outcome.stop is Stop.ROUNDING:
            _require_well_aimed(outcome.facts, outcome.choice, evaluator, 1.0)
        if not evaluator.budget.take_next_goal():
            return
        outcome = outcome.growing or outcome
        assert outcome.choice is not None
        if not outcome.choice.stage.rows or outcome.salvage:
            raise ChooseAgain(facts, choice.failures)
        facts, choice = replace(outcome.facts, horizon=math.inf), outcome.choice
        yield Outcome(facts, choice)


def _require_well_aimed(facts: Facts, choice: Choice, evaluator: Evaluator, share: float) -> None:
    """Start over if the run shows a quantile far from its thresholds, and the budget allows."""
    stage, located, budget = choice.stage, facts.located, evaluator.budget
    if located is None or not stage.rows or located.moves >= _MOST_MOVES:
        return
    if not budget.goal.has_tolerance and located_by(stage, facts):
        return  # its own rows will place them, at no cost
    moved = located.estimands.recentred(Reading.of_stage(stage).columns, stage.rows, budget.goal)
    if moved is not None and budget.grant(stage.evaluations, share) == stage.evaluations:
        relocated = replace(located, estimands=moved, moves=located.moves + 1)
        raise ChooseAgain(restated(facts, relocated, evaluator), choice.failures)


def _run_to_goal(outcome: Outcome, request: Request, evaluator: Evaluator) -> Iterator[Outcome]:
    facts, choice = outcome.facts, outcome.choice
    assert choice is not None
    # The plain rows so far are a sample too. With next to nothing left, they are the best one.
    least = max(2 * SMALL_SAMPLE, len(facts.survey) * facts.integrand.evaluations // 2)
    if not choice.stage.rows and evaluator.budget.grant(least) < least:
        while facts.survey.grow(len(facts.survey) + least, share=1):
            pass
        yield Outcome(facts, _cut_down(choice, facts, evaluator), Stop.BUDGET)
        return
    try:
        for outcome in _rounds(facts, choice, request, evaluator):
            yield outcome
    except Refuted as refuted:
        assert outcome.choice is not None
        if (salvaged := _salvaged(outcome.facts.without(refuted), outcome.choice)) is None:
            raise
        yield salvaged
    except Exception as error:
        assert outcome.choice is not None
        recipe = outcome.choice.stage.plan.techniques
        culprit = blame(error, recipe, (None, *recipe)[-1], request)
        raise ChooseAgain(facts, {**choice.failures, culprit.name: error}) from None
    if not choice.stage.rows and choice.stage.plan.techniques:  # its first round did not fit
        yield (outcome := Outcome(facts, _cut_down(choice, facts, evaluator)))
        yield from _run_to_goal(outcome, request, evaluator)


def _rounds(
    facts: Facts, choice: Choice, request: Request, evaluator: Evaluator
) -> Iterator[Outcome]:
    """The outcome after each round. The stage learns, and is scouted before it ends."""
    stage, learner, budget = choice.stage, choice.learner, evaluator.budget
    per_row = stage.plan.integrand.evaluations
    need = min(choice.to_tolerance, facts.evaluations_left() + stage.evaluations)
    facts.survey.time_a_full_block(int(need))
    rule = StoppingRule(stage, facts.units, facts.patience, need / per_row)
    scouts = Scouts(stage, need, wanted=not request.follows_tree)
    is_out_of_budget, fit_at = False, TAUGHT_ROWS if math.isfinite(facts.horizon) else math.inf
    with scouts.kept_back():
        while True:
            facts, stage = _watched(facts, stage, learner, strict=request.strict)
            if is_out_of_budget and (moved := relocated(stage, facts)):
                last = learner.fitted(moved[1], moved[0], stage.evaluations)
                scouts.look(last, moved[0].leads)
                growing = Outcome(facts, replace(choice, stage=stage))
                yield Outcome(
                    moved[0], _restated(choice, moved, last), Stop.BUDGET, growing=growing
                )
                return
            # Without a tolerance nothing turns on the estimates on the way, so fit late.
            is_full = 2 * stage.rows > capacity(stage.plan)
            is_due = is_full or stage.rows >= fit_at  # a fit after the deadline would overrun it
            if budget.goal.has_tolerance or is_due or is_out_of_budget:
                stage = learner.fitted(stage, facts, rule.projected * per_row)
            yield Outcome(facts, replace(choice, stage=stage))
            is_learning = learner.can_teach(stage, rule.projected * per_row)
            wanted = rule.next_size(stage, facts.estimands, is_learning=is_learning)
            if isinstance(wanted, Stop) or is_out_of_budget:
                if not scouts.look(stage, facts.leads):
                    stop = wanted if isinstance(wanted, Stop) else Stop.BUDGET
                    yield Outcome(facts, replace(choice, stage=stage), stop)
                    return
                is_out_of_budget = False
                continue
            if is_learning and not is_full:
                wanted = min(wanted, capacity(stage.plan))
            budget.expect(rule.projected * per_row - stage.evaluations)
            evaluator.price.review()
            _keep_companion_up(stage, wanted)
            is_brief = (wanted - stage.rows) * per_row <= evaluator.price.unnoticed
            is_out_of_budget = not grow(stage, wanted, blocks=1 if is_brief else _LEAST_BLOCKS)


def _restated(choice: Choice, moved: tuple[Facts, Stage], fitted: Stage) -> Choice:
    """A lone trial's figures were of the former columns, and are made again."""
    if len(choice.forecasts) > 1:
        return replace(choice, stage=fitted)
    facts, stage = moved
    found = forecasts([Trial.of(stage)], facts, stage.evaluator.budget.goal)
    return replace(choice, stage=fitted, forecasts=tuple(found))


def _keep_companion_up(stage: Stage, wanted: float) -> None:
    """It gets its share of the evaluations first, since a round may take all that are left."""
    if stage.companion is not None:
        companion, budget = stage.companion[0], stage.evaluator.budget
        together = stage.evaluations + companion.evaluations + budget.left()
        share = _COMPANION_SHARE * min(
            wanted * stage.plan.integrand.evaluations / (1 - _COMPANION_SHARE), together
        )
        rows = share / companion.plan.integrand.evaluations
        while companion.rows < _NEARLY * rows and grow(companion, rows):
            pass


def _watched(facts: Facts, stage: Stage, learner: Learner, *, strict: bool) -> tuple[Facts, Stage]:
    """Both, less each declaration that the rows refute. Raises if the stage rests on one."""
    while stage.rows and (refuted := refutation(stage, facts.refuted_declarations)):
        needed = stage.plan.unfitted.rests_on if stage.is_whole else stage.plan.rests_on
        if strict or refuted.declaration in needed:
            raise refuted
        facts = facts.without(refuted)
        if refuted.declaration in stage.plan.rests_on:
            stage = stage.under(stage.plan.unfitted)
            learner.forget()
    return facts, stage


def _cut_down(choice: Choice, facts: Facts, evaluator: Evaluator) -> Choice:
    """Plain sampling, in place of a plan that the budget has no room for."""
    lost = tuple(technique.name for technique in choice.stage.plan.techniques)
    plan, seed = Plan(facts.integrand), evaluator.stream("plain")
    return replace(
        choice,
        stage=start_stage(plan, evaluator, seed, facts.mean_checks()),
        why=Why.CUT_DOWN if lost else choice.why,
        unaffordable=choice.unaffordable + lost,
    )


def _salvaged(facts: Facts, choice: Choice) -> Outcome | None:
    """After a refutation late in the budget, the model's own outputs beat starting again."""
    stage = choice.stage
    if not stage.rows or stage.evaluator.budget.grant(stage.evaluations) >= stage.evaluations:
        return None
    if not stage.roles.outputs:
        return None
    while not stage.evaluator.budget.goal.has_tolerance and grow(stage, 2 * stage.rows):
        pass
    kept = tuple(part for part in stage.plan.techniques if part.name not in stage.plan.resting)
    salvage = Plan(stage.plan.integrand, kept), unadjusted(stage)
    return Outcome(facts, replace(choice, why=Why.SALVAGED), Stop.BUDGET, salvage)
