"""A campaign's one stage: the points that it will ask for, and the report of those told.

No point may wait for a result of its own round. So the stage is the advisor's first one, Sobol'
replicates, whose points follow from the seed alone; and its controls are cross-fitted afterwards.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from varred_core.arrays import Array
from varred_core.campaigns.ledger import Ledger
from varred_core.campaigns.told_model import NotTold, ToldModel
from varred_core.evaluation.budget import UNLIMITED, Budget
from varred_core.evaluation.clock import Clock
from varred_core.evaluation.evaluator import Evaluator
from varred_core.evaluation.goal import Goal
from varred_core.evaluation.price import Price
from varred_core.evaluation.workers import Workers
from varred_core.laws.points import Points
from varred_core.models.inputs import Inputs
from varred_core.models.integrand import Batch
from varred_core.probing.declarations.surviving import with_declarations
from varred_core.probing.facts import Facts
from varred_core.probing.first_look import first_look
from varred_core.probing.locating import about_outputs, with_estimands
from varred_core.probing.probed import ProbedModel
from varred_core.problems.problem import Problem
from varred_core.reporting.report import Report
from varred_core.reporting.write_up import write_up
from varred_core.scheduling.choice import Choice, Why
from varred_core.scheduling.learning import Learner
from varred_core.scheduling.outcome import Outcome
from varred_core.scheduling.race.pilot import Allowance
from varred_core.scheduling.race.trial_runner import TrialRunner
from varred_core.scheduling.request import Request
from varred_core.scheduling.result import result_of
from varred_core.scheduling.stages.stage import Stage
from varred_core.scheduling.stages.stopping import Stop
from varred_core.techniques.registry import Registry
from varred_core.techniques.technique import Adjustment, Technique

_DESIGN = "sobol"
_COST = 3600.0  # seconds: a run that is worth a queue is worth any fit
_STAGED_SHARE = 1 / 3  # of the told runs: a stage with fewer loses to their plain mean


class _Recorder(ToldModel):
    """Notes the points that it is asked for, and gives zeros."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, np.full((1, Inputs.of(problem).dimension), 0.5), [{"zero": 0.0}])
        self.asked: list[Array] = []

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        self.asked.append(points.uniforms)
        return self.runs([0] * len(points))


def points_for(problem: Problem, seed: int, limits: Sequence[int]) -> Array:
    """(runs, dimension) uniforms, in order. A further limit only adds to them."""
    bare = Problem(None, problem.inputs, correlation=problem.correlation)
    model, evaluator = _Recorder(bare), _evaluator(seed, limits[-1])
    facts = first_look([ProbedModel(bare, model, model.runs([0]), vectorized=False)], evaluator)
    stage = _started(facts, evaluator, Registry())
    for rows in _steps(stage, limits):
        stage.extend(rows)
    return np.vstack(model.asked)


def report_of(problem: Problem, ledger: Ledger, goal: Goal) -> Report:
    """From the whole steps of the stage that have been told; failing that, from all told runs."""
    told, registry = sorted(ledger.results), Registry()
    evaluator, results = _evaluator(ledger.seed, len(ledger)), [ledger.results[at] for at in told]
    model = ToldModel(about_outputs(problem), ledger.uniforms[told], results)
    probed = ProbedModel(problem, model, model.runs(range(len(told))), vectorized=False)
    facts = with_declarations(first_look([probed], evaluator), evaluator)
    facts = with_estimands(facts, [problem], evaluator, facts.survey)
    stage = _started(facts, evaluator, registry)
    unbroken = sum(at == place for at, place in enumerate(told))
    with suppress(NotTold):  # another version may have laid the points out otherwise
        for rows in takewhile(
            lambda rows: stage.rows + rows <= unbroken, _steps(stage, ledger.limits)
        ):
            stage.extend(rows)
    evaluator.count(len(told) - evaluator.budget.spent)
    evaluator.budget.goal = goal
    stop = Stop.BUDGET if len(told) in ledger.round_ends else Stop.CUT_SHORT
    outcome = Outcome(facts, stop=stop)
    if stage.rows >= _STAGED_SHARE * len(told):
        controls = [part for part in registry.in_role(Technique) if isinstance(part, Adjustment)]
        learner = Learner(evaluator, controls)
        fitted = learner.fitted(stage, facts, stage.evaluations)
        outcome = replace(outcome, choice=Choice(fitted, Why.UNRIVALLED, learner))
    request = Request(registry, "measured", None, None, strict=False, dry_run=False)
    return write_up(result_of(outcome, goal, dry_run=False), request, evaluator)


def _evaluator(seed: int, runs: int) -> Evaluator:
    """Its whole budget is kept back, so that no probe or pilot asks for a run of its own."""
    workers = Workers()
    budget = Budget([Goal.checked(None, None, runs, None, 0.95)], Clock(), workers)
    budget.reserve = UNLIMITED
    return Evaluator(seed, budget, Price(budget, _COST), workers)


def _started(facts: Facts, evaluator: Evaluator, registry: Registry) -> Stage:
    runner = TrialRunner(facts, evaluator, {})
    plan = runner.planner.build((registry.configured(_DESIGN),), Allowance(0, 0, forced=True))
    return runner.start(plan, "first rows")


def _steps(stage: Stage, limits: Sequence[int]) -> Iterator[int]:
    """The rows by which the stage is to be extended, in turn. It doubles while it can."""
    for limit in limits:
        while rows := stage.step(2 * stage.rows, limit - stage.rows):
            yield rows
