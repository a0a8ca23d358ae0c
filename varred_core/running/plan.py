"""A plan: reformulations, at most one design and at most one adjustment, ready to run."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from varred_core.models.integrand import Integrand
from varred_core.statistics.summary import Summary
from varred_core.techniques.parts import Estimator, Exhibit, Sampler, SequenceSampler
from varred_core.techniques.registry import PLAIN
from varred_core.techniques.technique import Learnt, Technique

Recipe = tuple[Technique, ...]
"""Techniques, in the order in which they apply."""


@dataclass(frozen=True, eq=False)
class Plan:
    integrand: Integrand
    techniques: Recipe = ()
    sampler: Sampler | SequenceSampler | None = None
    estimator: Estimator | None = None
    exhibits: tuple[tuple[str, Exhibit | Callable[[Summary], Exhibit]], ...] = ()
    rests_on: tuple[str, ...] = ()
    resting: tuple[str, ...] = ()
    """The techniques that rest on those declarations."""
    timed: tuple[str, ...] = ()
    """The techniques whose settings the clock decided."""
    keeps_points: bool = False
    """Whether its rows must show their points even if neither part reads them."""

    @property
    def names(self) -> list[str]:
        return names_of(self.techniques)

    @property
    def uses_points(self) -> bool:
        reads_draws = self.estimator is not None and self.estimator.reads_draws
        return self.sampler is not None or reads_draws or self.keeps_points

    @property
    def cost(self) -> float:
        """Nominal nanoseconds per row."""
        inversion = self.integrand.inversion_cost if self.uses_points else 0.0
        design = self.sampler.cost if isinstance(self.sampler, Sampler) else 0.0
        adjustment = self.estimator.cost if self.estimator else 0.0
        return self.integrand.cost + inversion + design + adjustment

    def crediting(self, technique: Technique, learnt: Learnt[object]) -> "Plan":
        """The plan with one more technique named, with its exhibit and what it rests on."""
        shown = ((technique.name, learnt.exhibit),) if learnt.exhibit else ()
        return replace(
            self,
            techniques=(*self.techniques, technique),
            exhibits=self.exhibits + shown,
            rests_on=self.rests_on + learnt.rests_on,
            resting=self.resting + ((technique.name,) if learnt.rests_on else ()),
        )


def names_of(techniques: Recipe) -> list[str]:
    return [technique.name for technique in techniques] or [PLAIN]
