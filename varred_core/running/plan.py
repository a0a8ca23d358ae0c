"""A plan: reformulations, at most one design and at most one adjustment, ready to run."""

from collections.abc import Callable
from dataclasses import dataclass

from varred_core.sampling.integrand import Integrand
from varred_core.statistics.summary import Summary
from varred_core.techniques.parts import Estimator, Exhibit, Sampler, SequenceSampler
from varred_core.techniques.registry import PLAIN
from varred_core.techniques.technique import Technique


@dataclass(frozen=True, eq=False)
class Plan:
    integrand: Integrand
    techniques: tuple[Technique, ...] = ()
    sampler: Sampler | SequenceSampler | None = None
    estimator: Estimator | None = None
    exhibits: tuple[tuple[str, Exhibit | Callable[[Summary], Exhibit]], ...] = ()
    rests_on: tuple[str, ...] = ()
    resting: tuple[str, ...] = ()
    """The techniques that rest on those declarations."""
    timed: tuple[str, ...] = ()
    """The techniques whose settings the clock decided."""

    @property
    def names(self) -> list[str]:
        return names_of(self.techniques)

    @property
    def uses_points(self) -> bool:
        return self.sampler is not None or bool(self.estimator and self.estimator.reads_draws)

    @property
    def cost(self) -> float:
        """Nominal nanoseconds per row."""
        inversion = self.integrand.inversion_cost if self.uses_points else 0.0
        design = self.sampler.cost if isinstance(self.sampler, Sampler) else 0.0
        adjustment = self.estimator.cost if self.estimator else 0.0
        return self.integrand.cost + inversion + design + adjustment


def names_of(techniques: tuple[Technique, ...]) -> list[str]:
    return [technique.name for technique in techniques] or [PLAIN]
