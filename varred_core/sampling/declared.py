"""A model with declared inputs, as an integrand."""

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.problems.user_code import failure
from varred_core.sampling.inputs import Inputs, InputsAlone, Placed
from varred_core.sampling.integrand import Batch, Integrand
from varred_core.sampling.outputs import Outputs, Reader, named, numbers, stack_rows


class Calling(enum.Enum):
    BATCH = "with many rows at once"
    BATCH_OF_ONE = "with arrays of one row"
    SCALAR = "with one row's values"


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
        self.cost, self.inversion_cost = inputs.cost + per_call, inputs.inversion_cost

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
        return self.reader.batch(outputs, len(draws[0]), Placed(self.inputs, draws), draws)
