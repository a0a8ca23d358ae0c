"""Everything that the advisor knows of the problem before it picks a plan."""

import math
from dataclasses import dataclass, replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import Refuted
from varred_core.estimands.estimand import Chance, Event
from varred_core.estimands.estimands import Estimands
from varred_core.evaluation.budget import UNLIMITED
from varred_core.models.integrand import Integrand
from varred_core.models.variables import MeanCheck, Variable
from varred_core.probing.probed import Finding, ProbedModel
from varred_core.probing.survey import Survey

_NEAR_ZERO = 3.0  # standard errors
_ROUNDING = 1e-6  # a variable that varies by less than this share of its mean is constant


@dataclass(frozen=True)
class Monotonicity:
    answer: bool | None
    """None if it was not probed."""
    reason: str


@dataclass(frozen=True)
class System:
    """One problem's model, with a plain sample of it."""

    probed: ProbedModel
    survey: Survey


@dataclass(frozen=True)
class Located:
    """Targets that are not all means, and the plain sample that showed where they lie."""

    estimands: Estimands
    outputs: Survey
    moves: int = 0
    """How many times a run has shown that they lie elsewhere."""

    def events(self) -> dict[str, Event | None]:
        """What each target is about, if that is a tail."""
        sample = self.outputs.batch.values * self.estimands.units
        return {name: each.event_in(sample) for name, each in self.estimands.by_name.items()}


@dataclass(frozen=True, eq=False)
class Facts:
    systems: tuple[System, ...]
    survey: Survey
    """Of the one system, or of the contrast between several."""
    horizon: float = math.inf
    """The evaluations that `seconds` allows, where they are few."""
    variables: tuple[Variable, ...] = ()
    refuted: tuple[Refuted, ...] = ()
    monotonicity: Monotonicity | None = None
    """None until it is probed."""
    located: Located | None = None

    @property
    def integrand(self) -> Integrand:
        return self.survey.integrand

    @property
    def targets(self) -> list[str]:
        if self.located is not None:
            return list(self.located.estimands.by_name)
        return [target.text for target in self.systems[0].probed.model.parser.targets]

    @property
    def units(self) -> Array:
        """What the targets of a reading are measured in."""
        return np.broadcast_to(1.0 if self.located else self.survey.units, len(self.targets))

    def is_probability(self, target: str) -> bool:
        parser = self.systems[0].probed.model.parser
        estimand = self.estimands and self.estimands.by_name[target]
        is_chance = isinstance(getattr(estimand, "inner", estimand), Chance)
        return is_chance or (not self.is_comparison and parser.is_indicator(target))

    @property
    def subject(self) -> int | None:
        """The output that the first target is taken of, unless its column stands for that."""
        if self.estimands is None or not self.estimands.follow_a_model_of_outputs:
            return None
        return getattr(next(iter(self.estimands.by_name.values())), "output", None)

    @property
    def leads(self) -> list[int]:
        """The column that stands for each target."""
        return self.estimands.leads if self.estimands else list(range(len(self.targets)))

    @property
    def estimands(self) -> Estimands | None:
        """What the integrand's columns are read as, unless each is a target's own mean."""
        return self.located.estimands if self.located else None

    @property
    def needs_one_fit_for_all(self) -> bool:
        """Whether columns are read together, so that a fit of its own to each would mislead."""
        return self.is_comparison and self.located is not None

    @property
    def hints(self) -> tuple[object, ...]:
        return tuple(hint for system in self.systems for hint in system.probed.problem.hints)

    @property
    def findings(self) -> list[Finding]:
        return list(dict.fromkeys(f for system in self.systems for f in system.probed.findings))

    @property
    def patience(self) -> int:
        """The evaluations after which a run with only a tolerance gives up on a hopeless target."""
        return 2**22 if self.vectorized else 2**16

    @property
    def is_comparison(self) -> bool:
        return len(self.systems) > 1

    @property
    def vectorized(self) -> bool:
        return all(system.probed.vectorized for system in self.systems)

    @property
    def repeatable(self) -> bool:
        return all(system.probed.repeatable for system in self.systems)

    @property
    def refuted_declarations(self) -> tuple[str, ...]:
        return tuple(refutation.declaration for refutation in self.refuted)

    def without(self, refutation: Refuted) -> "Facts":
        variables = tuple(variable.without(refutation.declaration) for variable in self.variables)
        return replace(self, variables=variables, refuted=(*self.refuted, refutation))

    def evaluations_left(self) -> float:
        """What `n` and `seconds` leave; or where the run will give up, if it must."""
        budget = self.survey.evaluator.budget
        hopeless = budget.goal.rtol and not budget.goal.atol and self._is_near_zero()
        return min(budget.left(), self.horizon, self.patience if hopeless else UNLIMITED)

    def _is_near_zero(self) -> bool:
        first = self.survey.batch.values[:, 0] + self.survey.offsets[0]
        if not first.min() < 0 < first.max():
            return False
        return bool(abs(first.mean()) < _NEAR_ZERO * first.std() / math.sqrt(len(first)))

    def plain_evaluations(self) -> float:
        """What plain sampling would spend."""
        return min(self.survey.rows_needed() * self.integrand.evaluations, self.evaluations_left())

    def mean_checks(self) -> tuple[MeanCheck, ...]:
        checks = []
        for variable in self.variables:
            if (mean := variable.mean) is not None and not variable.is_input:
                spread = np.ptp(variable.values(self.survey.batch), axis=0)
                scale = spread + _ROUNDING * np.abs(mean)
                checks.append(
                    MeanCheck(variable, mean, np.where(spread > 0, scale, np.abs(mean).clip(1)))
                )
        return tuple(checks)
