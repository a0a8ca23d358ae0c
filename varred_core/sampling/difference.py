"""Two systems on common random numbers, as one integrand: the first minus the second."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.sampling.integrand import Batch, Integrand, Segment


class Difference(Integrand):
    """`order` lists, for each target of the first system, the matching one of the second."""

    def __init__(self, first: Integrand, second: Integrand, order: Sequence[int]) -> None:
        self.first, self.second, self.order = first, second, list(order)
        self.dimension = first.dimension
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
                segments.append(Segment(segment.name, own.start, len(own)))
            self.dimension += len(own)
        # A declared law belongs to one system, and so says nothing of the pair's coordinates.
        self.segments = tuple(Segment(each.name, each.start, each.width) for each in segments)
        self.axes = first.axes
        self.cost = first.cost + first.inversion_cost + second.cost + second.inversion_cost
        self.evaluations = first.evaluations + second.evaluations

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        seed = rng.integers(2**63)
        a = self.first.evaluate(points[:, : self.first.dimension], np.random.default_rng(seed))
        b = self.second.evaluate(points[:, self._second_axes], np.random.default_rng(seed))
        matching = b.values[:, self.order]
        values = a.values - matching
        variables = {**a.variables, **{second_name(k): v for k, v in b.variables.items()}}
        systems = np.array([a.values[:, 0], matching[:, 0]]).T
        return Batch(
            values,
            outputs=values,
            variables=variables,
            draws=a.draws,
            systems=systems,
            points=points,
        )

    def draw_moments(self) -> tuple[Array, Array]:
        return self.first.draw_moments()

    def restricted(self, names: Sequence[str]) -> Integrand | None:
        return self.first.restricted(names)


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
    """Inputs pair by name. Call sites pair by code, then by what they draw, then by order."""
    rules: list[Callable[[Segment, Segment], bool]] = [
        lambda a, b: a.name == b.name and a.family == b.family,
        lambda a, b: a.law is None and b.law is None and a.family == b.family,
        lambda a, b: a.law is None or b.law is None,
    ]
    partners: dict[Segment, Segment] = {}
    free = list(first)
    for matches in rules:
        for segment in second:
            partner = next((each for each in free if matches(each, segment)), None)
            if partner is not None and segment not in partners:
                partners[segment] = partner
                free.remove(partner)
    return partners
