"""A model with declared inputs, as an integrand."""

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.law import Law
from varred_core.laws.points import Points
from varred_core.problems.user_code import failure
from varred_core.sampling.integrand import Batch, Integrand, Segment
from varred_core.sampling.outputs import Outputs, Reader, Reference, named, numbers, stack_rows


class Calling(enum.Enum):
    BATCH = "with many rows at once"
    BATCH_OF_ONE = "with arrays of one row"
    SCALAR = "with one row's values"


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


def call_model(model: Callable[..., Any], inputs: Mapping[str, Array], calling: Calling) -> Outputs:
    if calling is Calling.BATCH:
        try:
            return named(model(**inputs))
        except (Exception, SystemExit) as error:
            raise failure("The model", error) from None
    results = []
    for values in zip(*inputs.values(), strict=True):
        row = dict(zip(inputs, values, strict=True))
        try:
            if calling is Calling.SCALAR:
                results.append(snapshot(model(**row)))
            else:
                results.append(only_row(model(**{k: np.array([v]) for k, v in row.items()})))
        except (Exception, SystemExit) as error:
            raise failure("The model", error, row) from None
    return stack_rows(results)


def snapshot(result: Any) -> Any:
    """A copy of one replication's result, in case the model fills the same buffer every time."""
    if isinstance(result, float | int):
        return result
    if isinstance(result, Mapping):
        return {name: snapshot(output) for name, output in result.items()}
    return result.copy() if isinstance(result, np.ndarray | list) else result


def only_row(result: Any) -> dict[str, Any]:
    """What a vectorized model returned for a batch of one, as a single replication."""
    outputs = named(result).items()
    return {name: numbers(output, 1, "The model's result")[0].copy() for name, output in outputs}


class DeclaredModel(Integrand):
    def __init__(
        self, model: Callable[..., Any], inputs: Inputs, reader: Reader, calling: Calling
    ) -> None:
        self.model, self.inputs, self.reader, self.calling = model, inputs, reader, calling
        self.dimension, self.segments = inputs.dimension, inputs.segments
        self.axes = inputs.axes(reader.variables)
        per_call = (
            10 + 4 * self.dimension if calling is Calling.BATCH else 3000 + 50 * self.dimension
        )
        self.cost = inputs.cost + per_call

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        return replace(self._run(self.inputs.invert(points)), points=points)

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        return self._run(self.inputs.sample(rng, rows))

    def draw_moments(self) -> tuple[Array, Array]:
        return self.inputs.draw_moments()

    def restricted(self, names: Sequence[str]) -> Integrand | None:
        if not all(name in self.axes for name in names):
            return None
        return InputsAlone(
            self.inputs, [each for each in self.reader.variables if each.text in names]
        )

    def _run(self, draws: tuple[Array, ...]) -> Batch:
        outputs = call_model(self.model, self.inputs.place(draws), self.calling)
        return self.reader.batch(outputs, len(draws[0]), _Placed(self.inputs, draws), draws)


class _Placed(Mapping[str, Array]):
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
