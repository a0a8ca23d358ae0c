"""Two systems on common random numbers, as one integrand: the first minus the second."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.models.declared import DeclaredModel
from varred_core.models.integrand import Batch, Integrand, Segment
from varred_core.models.simulated import GivenAuxiliary, SimulatedModel


class Difference(Integrand):
    """`order` lists, for each target of the first system, the matching one of the second."""

    def __init__(self, first: Integrand, second: Integrand, order: Sequence[int]) -> None:
        self.first, self.second = first, second = _in_step(first, second)
        self.order, self.dimension = list(order), first.dimension
        self._second_axes = np.empty(second.dimension, np.intp)
        segments = list(first.segments)
        partners = _pair(first.segments, second.segments)
        self.paired = len(partners)
        for segment in second.segments:
            partner = partners.get(segment)
            shared = (
                range(first.dimension)[partner.columns][: segment.width] if partner else range(0)
            )
            own = range(self.dimension, self.dimension + segment.width - len(shared))
            self._second_axes[segment.columns] = [*shared, *own]
            if own:
                segments.append(replace(segment, start=own.start, width=len(own)))
            self.dimension += len(own)
        # A declared law belongs to one system, and so says nothing of the pair's coordinates.
        self.segments = tuple(replace(segment, law=None) for segment in segments)
        self.axes = first.axes
        self.cost = first.cost + first.inversion_cost + second.cost + second.inversion_cost
        self.evaluations = first.evaluations + second.evaluations
        self.footprint = max(first.footprint, second.footprint)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        seed = rng.integers(2**63)
        a = self.first.evaluate(points[:, : self.first.dimension], np.random.default_rng(seed))
        b = self.second.evaluate(points[:, self._second_axes], np.random.default_rng(seed))
        matching = b.values[:, self.order]
        values = self.combine(a.values, matching)
        variables = {**a.variables, **{second_name(k): v for k, v in b.variables.items()}}
        systems = np.array([a.values[:, 0], matching[:, 0]]).T
        totals = [batch.totals for batch in (a, b) if batch.totals is not None]
        return Batch(
            values,
            outputs=values,
            variables=variables,
            draws=a.draws,
            systems=systems,
            points=points,
            totals=np.hstack(totals) if totals else None,
        )

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first - second)

    def draw_moments(self) -> tuple[Array, Array]:
        return self.first.draw_moments()

    def restricted(self, names: Sequence[str]) -> Integrand | None:
        return self.first.restricted(names)


class SideBySide(Difference):
    """The same pairing, with the first system's targets and then the second's."""

    def combine(self, first: Array, second: Array) -> Array:
        return np.hstack([first, second])


@dataclass(frozen=True)
class DifferenceOfMeans:
    """The conditional mean of a difference, given an auxiliary that has one law in both systems."""

    first: Callable[[Sequence[Array]], Array]
    second: Callable[[Sequence[Array]], Array]
    order: Sequence[int]

    def __call__(self, arguments: Sequence[Array]) -> Array:
        return np.asarray(self.first(arguments) - self.second(arguments)[:, self.order])


def second_name(name: str) -> str:
    return f"{name} (second)"


def _pair(first: Sequence[Segment], second: Sequence[Segment]) -> dict[Segment, Segment]:
    """Inputs pair by name. Sources pair by the closest likeness that they have, then by order."""
    partners: dict[Segment, Segment] = {}
    free = list(first)
    for likeness in _LIKENESSES:
        for segment in second:
            alike = (other for other in free if likeness(other, segment))
            if segment not in partners and (partner := next(alike, None)):
                partners[segment] = partner
                free.remove(partner)
    return partners


def _sources_with_one(part: Callable[[str], str]) -> Callable[[Segment, Segment], bool]:
    return lambda a, b: (
        not (a.law or b.law) and a.family == b.family and part(a.name) == part(b.name)
    )


def _path(name: str) -> str:
    return name.partition(";")[0]


@lru_cache(maxsize=4096)
def _unnumbered(name: str) -> str:
    """A source's name as it would be in a copy of the file with a few lines changed."""
    return re.sub(r"line \d+:\w+", "", name)


_LIKENESSES: list[Callable[[Segment, Segment], bool]] = [
    lambda a, b: a.name == b.name and a.family == b.family,
    _sources_with_one(_unnumbered),
    _sources_with_one(_path),
    _sources_with_one(lambda name: _unnumbered(_path(name))),
    _sources_with_one(lambda name: ""),
    lambda a, b: a.law is None or b.law is None,
]


def _in_step(first: Integrand, second: Integrand) -> tuple[Integrand, Integrand]:
    """The two systems, with paired sources that stay in step past their coordinates too."""
    pairs = _pair(first.segments, second.segments).items()
    return (
        _widened(first, {a.name: replace(a, width=b.width) for b, a in pairs}),
        _widened(second, {b.name: a for b, a in pairs}),
    )


def _widened(system: Integrand, partners: Mapping[str, Segment]) -> Integrand:
    if isinstance(system, DeclaredModel | SimulatedModel | GivenAuxiliary) and system.simulation:
        return system.with_simulation(system.simulation.in_step_with(partners))
    return system
