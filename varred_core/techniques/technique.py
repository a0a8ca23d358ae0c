"""The three roles that a technique can play in a plan."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from varred_core.models.integrand import Integrand
from varred_core.problems.problem import Problem
from varred_core.statistics.summary import Estimate, Summary
from varred_core.techniques.parts import Estimator, Exhibit, Sampler, SequenceSampler
from varred_core.techniques.pilot import Pilot, SharedRows

Part = TypeVar("Part", covariant=True)


@dataclass(frozen=True)
class Learnt(Generic[Part]):
    """A part, with more to say about it. `learn` may also return the bare part."""

    part: Part
    exhibit: Exhibit | Callable[[Summary], Exhibit] | None = None
    """For the report; a function gets the main run's summary."""
    rests_on: tuple[str, ...] = ()
    """The declarations that must be true for the part to be unbiased."""


class Technique(ABC):
    """Subclass one of the three roles. The fields of a dataclass are the technique's options."""

    name: ClassVar[str]
    order: ClassVar[int] = 50
    """Lower comes first: in the race, and among reformulations, nearer to the model."""
    tilts: ClassVar[bool] = False
    """Whether it runs the model far in the tails. A failure there drops the plan, not the run."""
    pays_from: ClassVar[int] = 0
    """The fewest evaluations in a run that can repay a pilot of it."""
    yields_to_sequences: ClassVar[bool] = False
    """Whether, with nothing declared, it has no hope in place of a sequence that shows a gain."""

    @property
    def summary(self) -> str:
        """The first line of its docstring."""
        return inspect.cleandoc(type(self).__doc__ or "").partition("\n")[0]

    def test_problems(self) -> Mapping[str, tuple[Problem, float]]:
        """More problems for `varred check`, with their exact means: for one that needs hints."""
        return {}

    @abstractmethod
    def learn(self, pilot: Pilot) -> object:
        """Build the part, or raise `NotApplicable` with the reason in words for the user."""


class Reformulation(Technique):
    """Replaces the integrand with another of the same mean."""

    needs_design: ClassVar[bool] = False
    """Whether it gains nothing on independent points."""

    @abstractmethod
    def learn(self, pilot: Pilot) -> Integrand | Learnt[Integrand]: ...


class Design(Technique):
    """Chooses the points."""

    @abstractmethod
    def learn(
        self, pilot: Pilot
    ) -> Sampler | SequenceSampler | Learnt[Sampler | SequenceSampler]: ...


class Adjustment(Technique):
    """Turns the rows into an estimate."""

    @abstractmethod
    def learn(self, pilot: Pilot) -> Estimator | Learnt[Estimator]: ...

    def cross_fit(self, rows: SharedRows) -> Learnt[Estimate] | None:
        """An estimate of its own making from a short run's rows. A `LearntControl` is simpler, and
        also serves the rows that follow."""
        return None
