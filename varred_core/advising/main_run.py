"""Run the chosen plan to the goal, watching the declarations as it goes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from varred_core.advising.outcome import Outcome
from varred_core.choosing.choice import Choice, Why, blame
from varred_core.errors import Refuted
from varred_core.evaluation.evaluator import PILOT_SHARE, Engine
from varred_core.probing.facts import Facts
from varred_core.probing.locating import restated
from varred_core.running.plan import Plan
from varred_core.running.reading import SMALL_SAMPLE, Reading, refutation, unadjusted
from varred_core.running.request import Request
from varred_core.running.runs import RunOptions
from varred_core.running.sequences import start_run
from varred_core.running.stopping import Stop, StoppingRule, grow, patience

_MOST_MOVES = 8


class ChooseAgain(Exception):
    """The chosen plan broke, was aimed amiss, or has no rows to take on to a later goal."""

    def __init__(self, facts: Facts, failures: Mapping[str, Exception]) -> None:
        self.facts, self.failures = facts, failures


def run_to_goals(
    facts: Facts, choice: Choice, request: Request, engine: Engine
) -> Iterator[Outcome]:
    """There are several only where a checkpoint was continued with a larger budget."""
    _require_well_aimed(facts, choice, engine, PILOT_SHARE)
    while True:
        for outcome in _run_to_goal(facts, choice, request, engine):
            yield outcome
        if outcome.stop is Stop.ROUNDING:
            _require_well_aimed(outcome.facts, choice, engine, 1.0)
        if not engine.take_next_goal():
            return
        if outcome.choice is None or not outcome.choice.run.rows or outcome.salvage:
            raise ChooseAgain(facts, choice.failures)
        facts, choice = replace(outcome.facts, horizon=math.inf), outcome.choice
        yield Outcome(facts, choice)


def _require_well_aimed(facts: Facts, choice: Choice, engine: Engine, share: float) -> None:
    """Start over if the run shows a quantile far from its thresholds, and the budget allows."""
    run, located = choice.run, facts.located
    if located is None or not run.rows or located.moves >= _MOST_MOVES:
        return
    moved = located.estimands.recentred(Reading.of_run(run), engine.goal)
    if moved is not None and engine.grant(run.evaluations, share) == run.evaluations:
        relocated = replace(located, estimands=moved, moves=located.moves + 1)
        raise ChooseAgain(restated(facts, relocated, engine), choice.failures)


def _run_to_goal(
    facts: Facts, choice: Choice, request: Request, engine: Engine
) -> Iterator[Outcome]:
    run, plan = choice.run, choice.run.plan
    # The plain rows so far are a sample too. With next to nothing left, they are the best one.
    least = max(2 * SMALL_SAMPLE, len(facts.survey) * facts.integrand.evaluations // 2)
    if not run.rows and engine.grant(least) < least:
        while facts.survey.grow(len(facts.survey) + least, share=1):
            pass
        yield Outcome(facts, _cut_down(choice, facts, engine), Stop.BUDGET)
        return
    try:
        outcome = _followed(facts, choice, request, engine)
    except Refuted as refuted:
        if (salvaged := _salvaged(facts.without(refuted), choice, engine)) is None:
            raise
        outcome = salvaged
    except Exception as error:
        culprit = blame(error, plan.techniques, (None, *plan.techniques)[-1], request)
        raise ChooseAgain(facts, {**choice.failures, culprit.name: error}) from None
    if run.rows or not plan.techniques:
        yield outcome
    else:  # its first round did not fit
        choice = _cut_down(choice, facts, engine)
        yield Outcome(facts, choice)
        yield from _run_to_goal(facts, choice, request, engine)


def _followed(facts: Facts, choice: Choice, request: Request, engine: Engine) -> Outcome:
    run, goal = choice.run, engine.goal
    projected = min(choice.to_tolerance, facts.evaluations_left() + run.evaluations)

    def watch_declarations() -> None:
        nonlocal facts
        while refuted := refutation(run, facts.refuted_declarations):
            if request.strict or refuted.declaration in run.plan.rests_on:
                raise refuted
            facts = facts.without(refuted)
        if choice.fitter is not None:
            run.cross_fit_by(replace(choice.fitter, facts=facts))

    if not facts.scarce:
        facts.survey.time_a_full_block(int(projected))
    elif not goal.has_tolerance:  # nothing turns on the estimates on the way, so fit only once
        engine.expected = engine.spent + projected - run.evaluations
        while grow(run, math.inf):
            pass
    if run.rows:
        watch_declarations()
    rule = StoppingRule(
        run, facts.units, patience(facts.vectorized), lambda run: facts.read(Reading.of_run(run))
    )
    stop = rule.follow(projected / run.plan.integrand.evaluations, run.pace, watch_declarations)
    return Outcome(facts, choice, stop)


def _cut_down(choice: Choice, facts: Facts, engine: Engine) -> Choice:
    """Plain sampling, in place of a plan that the budget has no room for."""
    lost = tuple(technique.name for technique in choice.run.plan.techniques)
    run = start_run(
        Plan(facts.integrand), engine, engine.stream("plain"), RunOptions(facts.mean_checks())
    )
    why = Why.CUT_DOWN if lost else choice.why
    return replace(choice, run=run, why=why, fitter=None, unaffordable=choice.unaffordable + lost)


def _salvaged(facts: Facts, choice: Choice, engine: Engine) -> Outcome | None:
    """After a refutation late in the budget, the model's own outputs beat starting again."""
    run = choice.run
    if not run.rows or engine.grant(run.evaluations) >= run.evaluations:
        return None
    if (reading := unadjusted(run)) is None:
        return None
    kept = tuple(part for part in run.plan.techniques if part.name not in run.plan.resting)
    salvage = Plan(run.plan.integrand, kept), reading
    return Outcome(facts, replace(choice, why=Why.SALVAGED), Stop.BUDGET, salvage)
