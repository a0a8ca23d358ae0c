"""How a model with declared inputs wants to be called."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.laws.joint_normal import JointNormal
from varred_core.problems.problem import Problem
from varred_core.running.engine import Engine
from varred_core.sampling.declared import Calling, DeclaredModel, Inputs, call_model
from varred_core.sampling.integrand import Batch
from varred_core.sampling.outputs import Reader, Reference


def open_declared(problem: Problem, engine: Engine) -> tuple[DeclaredModel, Batch]:
    return _Declared(problem, _inputs(problem), engine).open()


def _inputs(problem: Problem) -> Inputs:
    """Elements of a joint normal that are auxiliaries go on its first coordinates."""
    inputs = Inputs(problem.laws())
    for name, law in inputs.laws.items():
        texts = [
            text for each in problem.auxiliary for text in each.names if text.startswith(name + "[")
        ]
        if isinstance(law, JointNormal) and texts:
            leading = [
                at for text in texts for at in inputs.elements(Reference.resolve(text, [name]))
            ]
            inputs = Inputs(inputs.laws | {name: law.led_by(leading)})
    return inputs


def same_rows(first: Batch, second: Batch, rows: Array | slice = slice(None)) -> bool:
    """Whether `second` repeats those rows of `first`, but for rounding."""

    def columns(batch: Batch) -> Array:
        return (
            batch.values if batch.margin is None else np.column_stack([batch.values, batch.margin])
        )

    whole = columns(first)
    allowed = 1e-5 * np.ptp(whole, axis=0) + 1e-13 * np.abs(whole).max(axis=0)
    return bool((np.abs(whole[rows] - columns(second)) <= allowed).all())


@dataclass
class _Declared:
    """Finds out whether a model takes many rows at once, and keeps them apart."""

    problem: Problem
    inputs: Inputs
    engine: Engine
    _kept_its_row: bool = False  # whether the last result was an array

    def open(self) -> tuple[DeclaredModel, Batch]:
        lengths = {length for law in self.inputs.laws.values() for length in law.shape}
        rows = next(count for count in range(3, 100) if count not in lengths)
        draws = self.inputs.sample(self.engine.rng("opening"), rows)
        last = tuple(block[-1:] for block in draws)
        single = self._attempt(last, Calling.BATCH)
        many = None
        if self.engine.grant_pilot(rows + 2) == rows + 2:
            many = self._attempt(draws, Calling.BATCH)
        if isinstance(single, tuple) and isinstance(many, tuple):
            if same_rows(many[1], single[1], slice(-1, None)) or self._noisy_by_row(last, rows):
                return many
        elif many is None and isinstance(single, tuple) and self._kept_its_row:
            return self._model(single[0].reader, Calling.BATCH_OF_ONE), single[1]
        return self._row_by_row(last, single, many)

    def _row_by_row(
        self, last: tuple[Array, ...], single: object, many: object
    ) -> tuple[DeclaredModel, Batch]:
        if many is None and self.engine.left() == 0:
            self.engine.charge(-1)  # the call as an array gave nothing, and n leaves no other
        scalar = self._attempt(last, Calling.SCALAR)
        if isinstance(scalar, tuple):
            return scalar
        if isinstance(single, tuple) and not isinstance(many, ProblemError):
            return self._model(single[0].reader, Calling.BATCH_OF_ONE), single[1]
        if isinstance(many, ProblemError):
            raise many if isinstance(scalar, ModelError) or str(scalar) == str(single) else scalar
        raise scalar if _wants_scalars(single) or not isinstance(single, Exception) else single

    def _noisy_by_row(self, last: tuple[Array, ...], rows: int) -> bool:
        """A model with randomness of its own cannot repeat a row, but can still be vectorized."""
        if self.engine.grant_pilot(2 * rows) < 2 * rows:
            return False
        repeated = self._attempt(
            tuple(np.repeat(block, rows, axis=0) for block in last), Calling.BATCH
        )
        if not isinstance(repeated, tuple) or len(np.unique(repeated[1].values[:, 0])) < rows:
            return False
        # Rows that differ by their position, as a running sum's do, would come out the same again.
        again = self._attempt(
            tuple(np.repeat(block, rows, axis=0) for block in last), Calling.BATCH
        )
        return isinstance(again, tuple) and not same_rows(repeated[1], again[1])

    def _attempt(
        self, draws: tuple[Array, ...], calling: Calling
    ) -> tuple[DeclaredModel, Batch] | ModelError | ProblemError:
        rows, started = len(draws[0]), time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                outputs = call_model(self.problem.model, self.inputs.place(draws), calling)
            reader = Reader.of(self.problem, outputs)
            batch = reader.batch(outputs, rows, self.inputs.place(draws))
        except (ModelError, ProblemError) as error:
            self.engine.charge(rows)
            return error
        self.engine.charge(rows, time.perf_counter() - started)
        self._kept_its_row = np.ndim(outputs[reader.targets[0].base]) > 0
        return self._model(reader, calling), batch

    def _model(self, reader: Reader, calling: Calling) -> DeclaredModel:
        return DeclaredModel(self.problem.model, self.inputs, reader, calling)


def _wants_scalars(error: object) -> bool:
    """Whether a call failed only because it was given arrays."""
    signs = "truth value of an array", "to Python scalar", "values to unpack", "is out of bounds"
    return any(sign in str(error) for sign in signs)
