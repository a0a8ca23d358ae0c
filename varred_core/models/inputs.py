"""Declared inputs, laid on the unit cube."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.copula import Copula, Coupled, InputElement
from varred_core.laws.from_scipy import input_law
from varred_core.laws.law import Law
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand, Segment
from varred_core.models.outputs import Reference
from varred_core.problems.problem import Problem

_NO_COPULA = Copula((), np.empty((0, 0)))


class Inputs:
    """Named laws, side by side. Each has a segment and a block of draws, unless it is a constant.

    The draws are independent even under a copula, which acts when they are placed.
    """

    def __init__(self, laws: Mapping[str, Law], copula: Copula = _NO_COPULA) -> None:
        self._alone, self._copula = dict(laws), copula
        coupled = {member.name for member in copula.members}
        self.laws = {
            name: Coupled(name, law) if name in coupled else law for name, law in laws.items()
        }
        self._random = {name: law for name, law in self.laws.items() if law.dimension}
        starts = np.cumsum([0, *(law.dimension for law in self._random.values())]).tolist()
        self._starts: dict[str, int] = dict(zip(self._random, starts, strict=False))
        self.dimension: int = starts[-1]
        self.segments = tuple(
            Segment(name, self._starts[name], law.dimension, law)
            for name, law in self._random.items()
        )
        self._member_axes = np.array(
            [self._starts[name] + laws[name].axes(at)[0] for name, at in copula.members], int
        )
        members = len(copula.members)
        self.cost = sum(law.cost for law in laws.values()) + members * (10 + members / 20)
        self.inversion_cost = sum(law.inversion_cost for law in laws.values())

    @classmethod
    def of(cls, problem: Problem) -> "Inputs":
        """Dependent elements that are auxiliaries go first, so that few coordinates set them."""
        laws = problem.laws()
        copula = Copula.of(problem.correlation or {}, laws)
        references = [
            Reference.resolve(text, list(laws))
            for auxiliary in problem.auxiliary
            for text in auxiliary.names
            if text in laws or text.rpartition("[")[0] in laws
        ]
        elements = {ref: _positions(laws[ref.base], ref) for ref in references}
        auxiliaries = [InputElement(ref.base, at) for ref in references for at in elements[ref]]
        parts = [
            InputElement(ref.base, at) for ref in references if ref.index for at in elements[ref]
        ]
        leading: dict[str, list[int]] = {}
        for member in (*copula.members, *parts):
            leading.setdefault(member.name, []).append(member.element)
        laws |= {name: laws[name].led_by(first) for name, first in leading.items()}
        return cls(laws, copula.led_by(auxiliaries))

    def with_constants(self, values: Mapping[str, object]) -> "Inputs":
        """The same, with these values for inputs that are constant."""
        laws = {name: input_law(value, f"The input {name!r}") for name, value in values.items()}
        return Inputs(self._alone | laws, self._copula) if laws else self

    def invert(self, points: Points) -> tuple[Array, ...]:
        pairs = zip(self._random.values(), self.segments, strict=True)
        draws = tuple(law.invert(points[:, segment.columns]) for law, segment in pairs)
        return draws or (np.empty((len(points), 0)),)

    def sample(self, rng: np.random.Generator, rows: int) -> tuple[Array, ...]:
        draws = tuple(law.sample(rng, rows) for law in self._random.values())
        return draws or (np.empty((rows, 0)),)

    def place(self, draws: Sequence[Array]) -> dict[str, Array]:
        return dict(Placed(self, draws))

    def own_draws(self, draws: Sequence[Array]) -> dict[str, Array]:
        """By input, the draws that would give the same values without the copula."""
        own = dict(zip(self._random, draws, strict=False))
        if not self._copula.members:
            return own
        scores = Points.empty(len(draws[0]), self.dimension)
        np.concatenate(draws, axis=1, out=scores)
        scores[:, self._member_axes] = scores[:, self._member_axes] @ self._copula.root.T
        for segment in self.segments:
            if isinstance(segment.law, Coupled):
                own[segment.name] = segment.law.alone.invert(
                    Points(normals=scores[:, segment.columns])
                )
        return own

    def values(self, name: str, own_draws: Array) -> Array:
        law = self._alone[name]
        return law.place(own_draws).reshape(-1, *law.shape)

    def draw_moments(self) -> tuple[Array, Array]:
        means, variances = zip(*(law.draw_moments for law in self.laws.values()), strict=True)
        return np.concatenate(means), np.concatenate(variances)

    def elements(self, reference: Reference) -> list[int]:
        """The flat positions, within its input, of what a reference names."""
        return _positions(self.laws[reference.base], reference)

    def axes(self, references: Sequence[Reference]) -> dict[str, tuple[int, ...]]:
        """The coordinates of those references that are inputs which a design can steer."""
        return {
            reference.text: self.coordinates(reference)
            for reference in references
            if reference.base in self.laws and self.laws[reference.base].follows_points
        }

    def coordinates(self, reference: Reference) -> tuple[int, ...]:
        """The coordinates that determine what a reference names."""
        law, start = self.laws[reference.base], self._starts[reference.base]
        own = dict.fromkeys(
            start + axis for at in self.elements(reference) for axis in law.axes(at)
        )
        rows = np.isin(self._member_axes, list(own))
        mixed = self._member_axes[self._copula.root[rows].any(axis=0)] if rows.any() else rows[:0]
        return tuple(dict.fromkeys([*mixed.tolist(), *own]))

    def only(self, names: Iterable[str]) -> "Inputs":
        """These inputs, and any that they are correlated with."""
        wanted = dict.fromkeys(names)
        if not any(isinstance(self.laws[name], Coupled) for name in wanted):
            return Inputs({name: self._alone[name] for name in wanted})
        wanted |= dict.fromkeys(member.name for member in self._copula.members)
        return Inputs({name: self._alone[name] for name in wanted}, self._copula)


def _positions(law: Law, reference: Reference) -> list[int]:
    positions: list[int] = (
        reference.pick(np.arange(law.size).reshape(1, *law.shape)).ravel().tolist()
    )
    return positions


class Placed(Mapping[str, Array]):
    """The inputs' values, placed anew on demand: the model may have changed the ones it got."""

    def __init__(self, inputs: Inputs, draws: Sequence[Array]) -> None:
        self._inputs, self._draws = inputs, draws
        self._own: dict[str, Array] | None = None
        self._values: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            if self._own is None:
                self._own = self._inputs.own_draws(self._draws)
            own = self._own.get(name, self._draws[0][:, :0])
            self._values[name] = self._inputs.values(name, own)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs.laws)

    def __len__(self) -> int:
        return len(self._inputs.laws)


class InputsAlone(Integrand):
    """Some inputs, or elements of them, without the model."""

    evaluations = 0

    def __init__(self, inputs: Inputs, references: Sequence[Reference]) -> None:
        self._references = references
        self._inputs = inputs.only(reference.base for reference in references)
        wide = {reference.text: self._inputs.coordinates(reference) for reference in references}
        self._used = sorted({axis for axes in wide.values() for axis in axes})
        self.axes = {name: tuple(map(self._used.index, axes)) for name, axes in wide.items()}
        self.dimension = len(self._used)
        self.cost = self._inputs.cost + self._inputs.inversion_cost
        if self.dimension == self._inputs.dimension:
            self.segments = self._inputs.segments

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        if self.dimension < self._inputs.dimension:
            wide = np.zeros((len(points), self._inputs.dimension), order="F")
            wide[:, self._used] = points.normals
            points = Points(normals=wide)
        draws = self._inputs.invert(points)
        values = Placed(self._inputs, draws)
        variables = {ref.text: ref.pick(values[ref.base]) for ref in self._references}
        return Batch(np.empty((len(points), 0)), variables=variables, draws=draws, points=points)

    def draw_moments(self) -> tuple[Array, Array]:
        means, variances = self._inputs.draw_moments()
        return means, np.where(np.isin(np.arange(len(means)), self._used), variances, 0.0)
