"""Run a sweep: one stage of the scenarios that remain grows by rounds, with a look after each.

While the stage has all its rows, they are restated for the scenarios that are left and the one that
leads, and controls are fitted to them. A longer stage starts afresh where that costs less.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import fmean

import numpy as np

from varred_core.capture.leftovers import leaving_no_proxies
from varred_core.capture.lineages import Tangled
from varred_core.decisions.chances import GROWTH
from varred_core.decisions.columns import ScenarioColumns, columns_of
from varred_core.decisions.lineup import Lineup, line_up
from varred_core.decisions.look import Look
from varred_core.decisions.question import Question
from varred_core.decisions.scenarios import Scenario, one_of_each_model
from varred_core.decisions.selection import Selection
from varred_core.errors import NotApplicable, UsageError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.evaluation.spool import Extent
from varred_core.probing.facts import Facts, System
from varred_core.probing.first_look import known_rows
from varred_core.probing.probed import Finding
from varred_core.probing.repeatability.drift import with_drift
from varred_core.probing.survey import Survey
from varred_core.scheduling.learning import ROWS_FOR_A_FIT, Learner
from varred_core.scheduling.race.pilot import Allowance
from varred_core.scheduling.race.planning import Planner
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.sequences import SequenceStage, start_stage
from varred_core.scheduling.stages.stage import Stage, capacity
from varred_core.scheduling.stages.stopping import grow
from varred_core.techniques.technique import Adjustment, Design
from varred_core.techniques.toolkit.controls import LearntControl

LEAST_ROWS = 2
_FIRST_ROWS = 20  # they all miss a bad outcome of one run in five only 1% of the time
_MOST_FREE = 2**17  # evaluations of a first round that only their speed asks for
_LEAST_STEP = 4  # rows
_LEAST_BLOCKS = 4  # in a round, so that workers can share it

_DESIGNED_FROM, _FEW_COORDINATES = 1024, 32
"""Past so many rows, a design takes over, unless the model makes many draws one row at a time."""

_LEAST_PRICE = 3e5
"""Nominal nanoseconds, of a model that runs row by row. Its draws count for less, but the clock
overrules the count only from 2 ms; and a second of fits is little to pay for a decision."""

_REFIT_AT = 2
"""Times the rows. Until then a fit is kept, and one that failed is not tried again."""

_MOST_TO_FIT = 32
"""Scenarios. A larger field is first thinned, since every column adds to the time of a fit."""


@dataclass
class Sweep:
    """How far a sweep has come."""

    scenarios: Sequence[Scenario]
    selection: Selection
    evaluations: list[int]
    findings: list[Finding]
    plan: list[str] = field(default_factory=list)
    rows: int = 0
    failed: int = 0
    spooled: dict[int, tuple[Extent, ...]] = field(default_factory=dict)
    """The runs behind each scenario's figures, if a table of them is wanted."""
    is_finished: bool = False


class ShowsSweep(ABC):
    """A progress display that shows how many scenarios remain."""

    @abstractmethod
    def remain(self, count: int, total: int) -> None: ...


def run_sweep(
    scenarios: Sequence[Scenario], question: Question, request: Request, evaluator: Evaluator
) -> Iterator[Sweep]:
    """The sweep after each look, so that one that is cut short still has something to report."""
    with leaving_no_proxies([problem.model for problem in one_of_each_model(scenarios)]):
        try:
            yield from _Rounds(scenarios, question, request, evaluator, tangled=False)
        except Tangled:
            yield from _Rounds(scenarios, question, request, evaluator, tangled=True)


class _Rounds:
    def __init__(
        self,
        scenarios: Sequence[Scenario],
        question: Question,
        request: Request,
        evaluator: Evaluator,
        *,
        tangled: bool,
    ) -> None:
        self._evaluator = evaluator
        self._budget = evaluator.budget
        self._registry = request.registry
        self._lineup = lineup = line_up(scenarios, question, evaluator, tangled=tangled)
        if request.checkpoint is not None and not tangled:
            evaluator.journal = request.checkpoint.journal(known_rows(lineup.probed), self._budget)
        self._facts = _facts_of(lineup, evaluator)
        self._selection = Selection(
            len(scenarios), question, lineup.target_names, self._budget.goal
        )
        self._sweep = Sweep(scenarios, self._selection, list(lineup.spent), self._facts.findings)
        self._compared, self._leader = question.objective is not None, 0
        self._located_at = self._in_vain_at = 0

    def __iter__(self) -> Iterator[Sweep]:
        sweep, selection, stage = self._sweep, self._selection, self._first_round()
        while True:
            stage = self._looked_at(stage)
            sweep.plan, sweep.rows = stage.plan.names, stage.rows
            yield sweep
            if selection.is_decided or self._is_hopeless(stage):
                break
            if (grown := self._next_round(stage)) is None:
                break
            stage = grown
        before = self._budget.spent
        sweep.findings = with_drift(self._facts, self._evaluator).findings
        sweep.evaluations[0] += self._budget.spent - before
        sweep.is_finished = True
        yield sweep

    def _first_round(self) -> Stage:
        """Of one output's mean alone, since nothing can be located yet."""
        lineup, count = self._lineup, len(self._sweep.scenarios)
        sample = np.repeat(lineup.probed[0].batch.values[:, None], count, axis=1)
        first = [lineup.outputs[0].text]
        plan = Plan(ScenarioColumns(lineup, range(count), sample, first, compared=False))
        stage = self._start(replace(plan, keeps_points=True))
        if self._budget.left() < LEAST_ROWS * count:
            raise UsageError(
                f"n is too small: {self._budget.spent:,} evaluations went to finding how the model "
                f"draws, and each scenario needs {LEAST_ROWS} more. Raise n."
            )
        # A vectorized model takes no longer over many rows than over a few.
        free = (
            min(self._evaluator.price.unnoticed, _MOST_FREE) / count
            if self._facts.vectorized
            else 0
        )
        wanted = min(max(_FIRST_ROWS, free), _DESIGNED_FROM, capacity(plan))
        if not self._grow(stage, wanted) or stage.rows < LEAST_ROWS:
            self._grow(stage, LEAST_ROWS, is_owed=True)
        return stage

    def _looked_at(self, stage: Stage) -> Stage:
        selection, chances = self._selection, self._selection.chances(stage.rows)
        if stage.is_whole and stage.rows >= _REFIT_AT * self._located_at:
            stage = self._restated(stage, selection.reference)
        look = Look(stage, chances)
        self._leader = selection.leader(look)
        if stage.is_whole and self._leader != look.reference:
            stage = self._restated(stage, self._leader)
            look = Look(stage, chances)
        self._sweep.spooled |= dict.fromkeys(selection.needed, stage.spooled)
        selection.take(look)
        return stage

    def _next_round(self, stage: Stage) -> Stage | None:
        """The stage after one more round; None if the budget has no room for one."""
        growth = 2 if isinstance(stage, SequenceStage) else GROWTH
        wanted = max(math.ceil(growth * stage.rows), stage.rows + _LEAST_STEP)
        self._budget.expect((wanted - stage.rows) * len(self._selection.needed))
        self._evaluator.price.review()
        if fresh := self._afresh(stage, wanted):
            return fresh if self._grow(fresh, wanted) else None
        has_changed = set(columns_of(stage).present) != set(self._selection.needed)
        if stage.is_whole and (has_changed or wanted > capacity(stage.plan)):
            stage = self._restated(stage, self._selection.reference)
        return stage if self._grow(stage, wanted) else None

    def _afresh(self, stage: Stage, wanted: int) -> Stage | None:
        """A new stage, if a design is due, or if this one carries too much that it cannot shed."""
        present, needed = columns_of(stage).present, self._selection.needed
        is_smooth = self._facts.vectorized or stage.plan.integrand.dimension <= _FEW_COORDINATES
        wants_design = stage.rows >= _DESIGNED_FROM and is_smooth and not stage.plan.sampler
        is_dearer = (wanted - stage.rows) * len(present) > wanted * len(needed)
        is_burdened = not stage.is_whole and (is_dearer or self._leader != present[0])
        if not (wants_design or is_burdened):
            return None
        evaluations = wanted * len(needed)
        if self._budget.grant(2 * evaluations, seconds_each=stage.pace) < 2 * evaluations:
            return None  # it might end with fewer rows than this one has
        plan = replace(stage.plan.unfitted, integrand=self._columns(stage, self._leader))
        if wants_design:
            plan = self._designed(plan, evaluations)
        return self._start(plan) if is_burdened or plan.sampler else None

    def _designed(self, plan: Plan, evaluations: int) -> Plan:
        """Under the first design that applies, as in the race."""
        facts = replace(self._facts, survey=Survey(plan.integrand, self._evaluator))
        for design in self._registry.in_role(Design):
            with suppress(NotApplicable):
                built = Planner(facts, self._evaluator).build(
                    (design,), Allowance(evaluations, 0, forced=False)
                )
                if built.integrand is plan.integrand and len(built.strata) == 1:
                    return replace(built, keeps_points=True)
        return plan

    def _columns(self, stage: Stage, reference: int) -> ScenarioColumns:
        # A fit is judged by the first difference, so that is the closest rival's.
        standings = self._selection.standings
        present = sorted(
            self._selection.needed, key=lambda at: (at != reference, standings[at].behind.low)
        )
        kept, lineup = stage.kept(), self._lineup
        assert kept is not None
        sample = columns_of(stage).outputs_in(kept.batch, present)
        return ScenarioColumns(lineup, present, sample, lineup.targets, compared=self._compared)

    def _restated(self, stage: Stage, reference: int) -> Stage:
        columns, self._located_at = self._columns(stage, reference), stage.rows
        plan = replace(stage.plan.unfitted, integrand=columns)
        return self._fitted(stage.restated(plan, partial(columns.adopt, former=columns_of(stage))))

    def _fitted(self, stage: Stage) -> Stage:
        # A fit to each of two quantiles or ratios would hide how their errors cancel.
        is_a_mean = isinstance(self._selection.question.objective, str | None)
        is_due = stage.rows >= max(_REFIT_AT * self._in_vain_at, ROWS_FOR_A_FIT)
        if len(columns_of(stage).present) > _MOST_TO_FIT or not (is_a_mean and is_due):
            return stage
        # A model of the output is safe only once scouts have tried it, and a sweep sends none.
        controls = [
            technique
            for technique in self._registry.in_role(Adjustment)
            if isinstance(technique, LearntControl) and not technique.reads_only_points
        ]
        fitted = Learner(self._evaluator, controls).fitted(stage, self._facts, stage.evaluations)
        self._in_vain_at = 0 if fitted.plan.folds else stage.rows
        return fitted

    def _start(self, plan: Plan) -> Stage:
        return start_stage(plan, self._evaluator, self._evaluator.stream("sweep"), ())

    def _grow(self, stage: Stage, wanted: float, *, is_owed: bool = False) -> bool:
        """Rows that are owed are run even if the time is up."""
        before, failed = stage.rows, stage.failed
        try:
            if is_owed:
                stage.extend(int(wanted) - stage.rows)
            while not (is_owed or grow(stage, wanted, blocks=_LEAST_BLOCKS)):
                if not self._budget.take_next_goal():
                    return False
            return True
        finally:
            self._sweep.failed += stage.failed - failed
            for scenario in columns_of(stage).present:
                self._sweep.evaluations[scenario] += stage.rows - before

    def _is_hopeless(self, stage: Stage) -> bool:
        """With no budget, a tie or a figure on its limit would keep the run going for ever."""
        goal = self._budget.goal
        is_long = int(goal.n is None and stage.rows >= self._facts.patience)
        return bool(self._budget.clock.settle(is_long, lambda: is_long * (goal.seconds is None)))


def _facts_of(lineup: Lineup, evaluator: Evaluator) -> Facts:
    costs = (max(each.model.cost, _LEAST_PRICE * (not each.vectorized)) for each in lineup.probed)
    evaluator.price.count_as(fmean(costs))
    evaluator.price.review()
    baselines = (baseline for each in lineup.probed for baseline in each.baselines)
    evaluator.budget.reserve = sum(baseline.evaluations for baseline in baselines)
    systems = tuple(
        System(each, Survey(each.model, evaluator, each.batch)) for each in lineup.probed
    )
    return Facts(systems, systems[0].survey)
