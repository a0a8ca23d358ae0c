"""The core's side of the `Pilot` protocol."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import OverBudget
from varred_core.evaluation.evaluator import Evaluator, generator
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.probing.facts import Facts
from varred_core.probing.survey import FIRST_ROWS
from varred_core.scheduling.race import rules
from varred_core.scheduling.stages.plan import Plan

Sample = tuple[Points, Batch]
TOO_DEAR = "its pilot needs more evaluations than the run can spare"
_MOST_SAMPLED_VALUES = 2**22
_LEAST_SAMPLE = 4
_AMPLE_SAMPLE = 1024  # rows that were not asked for help a fit, but more would slow it
_WORTH_ADDING = 4  # a sample that is short by less than one row in this many serves as it is
_ENDLESS = 2**40  # the run size that stands for any longer one, as an integer


@dataclass(frozen=True)
class Allowance:
    """What a technique is told of the stage, and may spend; both in evaluations."""

    run_size: float
    budget: float
    forced: bool


class BudgetedPilot:
    def __init__(
        self,
        facts: Facts,
        evaluator: Evaluator,
        base: Plan,
        name: str,
        allowance: Allowance,
        held: Sample | None = None,
    ) -> None:
        self._facts, self._evaluator = facts, evaluator
        self._deadline = evaluator.budget.spent + int(allowance.budget)
        self._seed = evaluator.stream(f"learn {' '.join(base.names)} {name}")
        self.integrand, self.sampler = base.integrand, base.sampler
        self.variables, self.hints = facts.variables, facts.hints
        self.refuted = facts.refuted_declarations
        self.run_size = int(min(allowance.run_size, _ENDLESS)) // base.integrand.evaluations
        self.forced, self.reformulated = allowance.forced, base.integrand is not facts.integrand
        self.rationed = evaluator.price.is_rationed
        self.held = held
        """The rows that `sample` gives, for the next technique to learn from too."""
        self.timed = False

    @cached_property
    def rng(self) -> np.random.Generator:
        return generator(self._seed)

    @cached_property
    def survey(self) -> Batch:
        survey = self._facts.survey
        affordable = self._evaluations_left() // survey.integrand.evaluations // 2
        if len(survey) < FIRST_ROWS and affordable:
            survey.add(min(FIRST_ROWS - len(survey), affordable))
        return survey.batch

    @property
    def budget(self) -> int:
        return self._evaluations_left() // self.integrand.evaluations

    def evaluate(self, points: Points, integrand: Integrand | None = None) -> Batch:
        integrand = integrand or self.integrand
        self._require(len(points) * integrand.evaluations)
        return self._evaluator.evaluate(integrand, points)

    def evaluate_pair(self, first: Points, second: Points) -> tuple[Batch, Batch]:
        self._require((len(first) + len(second)) * self.integrand.evaluations)
        evaluate = partial(
            self._evaluator.evaluate, self.integrand, seed=self._evaluator.stream("pair")
        )
        return evaluate(first), evaluate(second)

    def sample(self, rows: int) -> Sample:
        dimension, count = self.integrand.dimension, len(self.held[0]) if self.held else 0
        more = min(min(rows, _MOST_SAMPLED_VALUES // max(dimension, 1)) - count, self.budget)
        thrifty = more > self._evaluator.price.unnoticed and not self.forced and count >= FIRST_ROWS
        if self.held is None or (more > count // _WORTH_ADDING and not thrifty):
            points = Points.random(self.rng, max(more, _LEAST_SAMPLE), dimension)
            batch = self.evaluate(points)
            if self.held:
                points = Points.join([self.held[0], points])
                batch = Batch.join([self.held[1], batch])
            self.held = points, batch
        most = max(rows, _AMPLE_SAMPLE)
        return self.held[0][:most], self.held[1][:most]

    def relative_costs(self, counted: Array, measure: Callable[[], Array]) -> Array:
        errors = np.log2(measure() / counted)  # also in a replay, which must spend as much
        overruled = np.ptp(errors) >= np.log2(rules.CLOCK_OVERRULES)
        doublings = np.round(errors - errors.min()) if overruled else np.zeros(len(errors))
        settled = [
            self._evaluator.budget.clock.settle(0, partial(int, count)) for count in doublings
        ]
        self.timed |= any(settled)
        return np.asarray(counted * 2.0 ** np.array(settled))

    def seconds_per_row(self, points: Points, integrand: Integrand | None = None) -> float:
        integrand = integrand or self.integrand
        self._require(len(points) * integrand.evaluations)
        seed, started = self._evaluator.stream("timing"), time.perf_counter()
        self._evaluator.in_one_call(integrand, points, seed)
        return (time.perf_counter() - started) / len(points)

    def _evaluations_left(self) -> int:
        return max(self._deadline - self._evaluator.budget.spent, 0)

    def _require(self, evaluations: int) -> None:
        if evaluations > self._evaluations_left():
            raise OverBudget(TOO_DEAR)
