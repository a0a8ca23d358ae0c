"""Declared inputs, laid on the unit cube."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.law import Law
from varred_core.laws.points import Points
from varred_core.sampling.integrand import Batch, Integrand, Segment
from varred_core.sampling.outputs import Reference


class Inputs:
    """Named laws, laid side by side on the unit cube."""

    def __init__(self, laws: Mapping[str, Law]) -> None:
        self.laws = dict(laws)
        starts = np.cumsum([0, *(law.size for law in laws.values())]).tolist()
        self.dimension: int = starts[-1]
        self.segments = tuple(
            Segment(name, start, law.size, law)
            for (name, law), start in zip(laws.items(), starts, strict=False)
        )
        self.cost = sum(law.cost for law in laws.values())

    def invert(self, points: Points) -> tuple[Array, ...]:
        pairs = zip(self.laws.values(), self.segments, strict=True)
        return tuple(law.invert(points[:, segment.columns]) for law, segment in pairs)

    def sample(self, rng: np.random.Generator, rows: int) -> tuple[Array, ...]:
        return tuple(law.sample(rng, rows) for law in self.laws.values())

    def place(self, draws: Sequence[Array]) -> dict[str, Array]:
        pairs = zip(self.laws.items(), draws, strict=True)
        return {name: law.place(block).reshape(-1, *law.shape) for (name, law), block in pairs}

    def draw_moments(self) -> tuple[Array, Array]:
        means, variances = zip(*(law.draw_moments for law in self.laws.values()), strict=True)
        return np.concatenate(means), np.concatenate(variances)

    def elements(self, reference: Reference) -> list[int]:
        """The flat positions, within its input, of what a reference names."""
        law = self.laws[reference.base]
        positions: list[int] = (
            reference.pick(np.arange(law.size).reshape(1, *law.shape)).ravel().tolist()
        )
        return positions

    def axes(self, references: Sequence[Reference]) -> dict[str, tuple[int, ...]]:
        starts = {segment.name: segment.start for segment in self.segments}
        return {
            each.text: tuple(
                dict.fromkeys(
                    starts[each.base] + axis
                    for element in self.elements(each)
                    for axis in self.laws[each.base].axes(element)
                )
            )
            for each in references
            if each.base in self.laws
        }


class Placed(Mapping[str, Array]):
    """The inputs, placed anew on demand: the model may have changed the ones that it got."""

    def __init__(self, inputs: Inputs, draws: Sequence[Array]) -> None:
        self._laws = inputs.laws
        self._draws = dict(zip(inputs.laws, draws, strict=True))
        self._placed: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._placed:
            law = self._laws[name]
            self._placed[name] = law.place(self._draws[name]).reshape(-1, *law.shape)
        return self._placed[name]

    def __iter__(self) -> Any:
        return iter(self._laws)

    def __len__(self) -> int:
        return len(self._laws)


class InputsAlone(Integrand):
    """Some inputs, or elements of them, without the model."""

    evaluations = 0

    def __init__(self, inputs: Inputs, references: Sequence[Reference]) -> None:
        self._references = references
        self._inputs = Inputs({each.base: inputs.laws[each.base] for each in references})
        wide = self._inputs.axes(references)
        self._used = sorted({axis for axes in wide.values() for axis in axes})
        self.axes = {name: tuple(map(self._used.index, axes)) for name, axes in wide.items()}
        self.dimension, self.cost = len(self._used), self._inputs.cost
        if self.dimension == self._inputs.dimension:
            self.segments = self._inputs.segments

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        if self.dimension < self._inputs.dimension:
            wide = np.zeros((len(points), self._inputs.dimension), order="F")
            wide[:, self._used] = points.normals
            points = Points(normals=wide)
        draws = self._inputs.invert(points)
        values = self._inputs.place(draws)
        variables = {each.text: each.pick(values[each.base]) for each in self._references}
        return Batch(np.empty((len(points), 0)), variables=variables, draws=draws, points=points)

    def draw_moments(self) -> tuple[Array, Array]:
        means, variances = self._inputs.draw_moments()
        return means, np.where(np.isin(np.arange(len(means)), self._used), variances, 0.0)
