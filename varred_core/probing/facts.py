"""Everything that the advisor finds out before it picks a plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import Refuted
from varred_core.probing.audit import Audit
from varred_core.probing.monotonicity import Monotonicity, monotonicity
from varred_core.probing.opened import Finding, Model
from varred_core.probing.opening import open_model
from varred_core.probing.pairing import paired_variables, target_order
from varred_core.probing.resolving import Resolver
from varred_core.probing.survey import Survey
from varred_core.problems.problem import Problem
from varred_core.running.blocks import MeanCheck
from varred_core.running.engine import UNLIMITED, Engine
from varred_core.running.stopping import patience
from varred_core.sampling.difference import Difference
from varred_core.sampling.integrand import Integrand
from varred_core.sampling.variables import Variable


@dataclass
class System:
    """One problem, opened and surveyed."""

    problem: Problem
    model: Model
    survey: Survey
    vectorized: bool
    repeatable: bool
    findings: tuple[Finding, ...]
    variables: list[Variable] = field(default_factory=list)


class Facts:
    """Filled in by `gather`. If that is cut short, what it had found so far is still here."""

    def __init__(self, problems: Sequence[Problem], engine: Engine, *, strict: bool) -> None:
        self.problems, self.engine, self._strict = problems, engine, strict
        self.refuted: list[Refuted] = []
        self.systems: list[System] = []
        self.survey: Survey | None = None
        self.variables: tuple[Variable, ...] = ()
        self.hints = tuple(hint for problem in problems for hint in problem.hints)
        self.horizon = math.inf
        """The evaluations that `seconds` allows, where they are few."""

    def gather(self) -> None:
        for problem in self.problems:
            self._open(problem)
        self._choose_units()
        for system in self.systems:
            resolver = Resolver(
                system.problem, system.model, system.survey.batch, self.engine, self._refute
            )
            audit = Audit(system.survey, self.engine, self._refute)
            system.variables = audit.surviving(list(resolver.variables()), 1 / len(self.systems))
        if len(self.systems) == 1:
            self.variables = tuple(self.systems[0].variables)
        else:
            self._pair(*self.systems)
        self.horizon = self.engine.horizon(self.plain.rows_needed() * self.integrand.evaluations)
        if self.problems[0].monotone:
            _ = self.monotonicity  # a declaration is tested whether or not the tree comes to it

    @property
    def plain(self) -> Survey:
        assert self.survey is not None
        return self.survey

    @property
    def integrand(self) -> Integrand:
        return self.plain.integrand

    @property
    def targets(self) -> list[str]:
        return [target.text for target in self.systems[0].model.reader.targets]

    @property
    def vectorized(self) -> bool:
        return all(system.vectorized for system in self.systems)

    @property
    def repeatable(self) -> bool:
        return all(system.repeatable for system in self.systems)

    @property
    def limit(self) -> float:
        """The evaluations that `n` and `seconds` leave."""
        return min(self.engine.left(), self.horizon)

    def evaluations_needed(self) -> float:
        """What plain sampling would spend."""
        needed = self.plain.rows_needed() * self.integrand.evaluations
        return min(needed, self.limit, self.ceiling)

    @property
    def ceiling(self) -> float:
        """Where the run will give up, if the mean is too near zero for a relative tolerance."""
        goal, first = self.engine.goal, self.plain.batch.values[:, 0]
        near_zero = (
            first.min() < 0 < first.max()
            and abs(first.mean()) < 3 * first.std() / len(first) ** 0.5
        )
        return patience(self.vectorized) if near_zero and goal.rtol and not goal.atol else UNLIMITED

    @cached_property
    def monotonicity(self) -> Monotonicity:
        declared = self.problems[0].monotone if len(self.problems) == 1 else None
        if declared is not None and not declared:
            return Monotonicity(False, "declared not monotone")
        if self.repeatable:
            probed = monotonicity(self.integrand, self.engine, self.plain.rows_needed())
        else:
            probed = Monotonicity(False, "outside randomness hides which way the target moves")
        if not declared:
            return probed
        # With correlated inputs, one coordinate moves several of them at once.
        separate = all(each.law is None or each.law.independent for each in self.integrand.segments)
        if probed.reversed and separate:
            self._refute(Refuted("monotone=True", probed.reason))
            return Monotonicity(False, f"declared, but {probed.reason}")
        return Monotonicity(True, "declared monotone")

    def mean_checks(self) -> tuple[MeanCheck, ...]:
        checks = []
        for variable in self.variables:
            if (mean := variable.mean) is not None and not variable.is_input:
                spread = np.ptp(variable.values(self.plain.batch), axis=0) + 1e-6 * np.abs(mean)
                varies = spread > 1e-6 * np.abs(mean)
                checks.append(
                    MeanCheck(variable, mean, np.where(varies, spread, np.abs(mean).clip(1)))
                )
        return tuple(checks)

    def drop(self, refuted: Refuted) -> None:
        self._refute(refuted)
        self.variables = tuple(each.without(refuted.declaration) for each in self.variables)

    def _refute(self, refuted: Refuted) -> None:
        self.refuted.append(refuted)
        if self._strict:
            raise refuted

    def _open(self, problem: Problem) -> None:
        opened = open_model(problem, self.engine)
        survey = Survey(opened.model, self.engine, opened.batch)
        system = System(
            problem, opened.model, survey, opened.vectorized, opened.repeatable, opened.findings
        )
        self.systems.append(system)
        self._establish(system)

    def _establish(self, system: System) -> None:
        if len(self.problems) == 1:
            self.survey = system.survey
            system.survey.establish(vectorized=system.vectorized)
        else:
            system.survey.grow(16, 1 / 8)

    def _choose_units(self) -> None:
        first = self.systems[0]
        orders = [target_order(first.model, system.model) for system in self.systems]
        values = [
            system.survey.batch.values[:, at]
            for system, at in zip(self.systems, orders, strict=True)
        ]
        units: Array | None = first.model.reader.scaled_to(np.concatenate(values)).units
        if units is not None:
            for system, order in zip(self.systems, orders, strict=True):
                system.survey.rescale(units[np.argsort(order)])
                system.model.reader = replace(system.model.reader, units=system.survey.units)

    def _pair(self, first: System, second: System) -> None:
        order = target_order(first.model, second.model)
        self.survey = Survey(Difference(first.model, second.model, order), self.engine)
        self.survey.units = first.survey.units
        self.survey.establish(vectorized=self.vectorized)
        if not len(self.survey):
            self.survey.add(1)
        self.variables = tuple(
            paired_variables(first.variables, second.variables, self.integrand, order)
        )
