"""Trial calls of a model with declared inputs, which may fail."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.points import Points
from varred_core.models.conversion import is_one_number
from varred_core.models.declared import Calling, DeclaredModel, call_model
from varred_core.models.failures import NoSuccess
from varred_core.models.inputs import Inputs
from varred_core.models.integrand import Batch
from varred_core.models.outputs import OutputParser, Outputs
from varred_core.probing.agreement import differences, repeats_to_trust
from varred_core.probing.probed import ProbedModel
from varred_core.problems.problem import Problem

Rows = Mapping[str, Array]
"""The values of the inputs, by name."""

RESERVE = 5  # evaluations that a comparison needs for a row of each system, and then a pair


@dataclass(frozen=True)
class Call:
    """What came of one call. It has either `probed` or `error`."""

    outputs: Outputs
    probed: ProbedModel | None = None
    error: ModelError | ProblemError | None = None

    @property
    def numbers(self) -> dict[str, float]:
        """The outputs that are one number, however many rows went in."""
        return {name: float(got) for name, got in self.outputs.items() if is_one_number(got)}

    def has_targets_of(self, batch: Batch) -> bool:
        return self.probed is not None and self.probed.batch.values[0].size == batch.values[0].size

    def differences(self, batch: Batch, rows: slice = slice(None)) -> Array:
        """For each target, whether this call fails to repeat those rows of the batch."""
        if self.probed is None or not self.has_targets_of(batch):
            return np.ones(batch.values.shape[1], bool)
        return np.asarray(differences(batch, self.probed.batch, rows).any(axis=0))

    def repeats(self, batch: Batch) -> bool:
        return not self.differences(batch).any()


@dataclass(frozen=True)
class Caller:
    problem: Problem
    inputs: Inputs
    evaluator: Evaluator

    def draw(self, count: int) -> Points:
        return Points.random(self.evaluator.rng("opening"), count, self.inputs.dimension)

    def rows_at(self, points: Points) -> Rows:
        return self.inputs.place(self.inputs.invert(points))

    def call(self, rows: Rows, calling: Calling) -> Call:
        """Every call is counted, whether or not it fails."""
        count = count_of(rows)
        outputs: dict[str, object] = {}
        copies = {name: values.copy(order="K") for name, values in rows.items()}

        def read() -> tuple[OutputParser, Batch]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                outputs.update(call_model(self.problem.model, copies, calling))
            parser = OutputParser.of(self.problem, outputs)
            return parser, parser.batch(outputs, count, rows)

        try:
            parser, batch = self.evaluator.attempt(read, count)
        except NoSuccess:
            raise
        except (ModelError, ProblemError) as error:
            return Call(outputs, error=error)
        model = DeclaredModel(self.problem.model, self.inputs, parser, calling)
        return Call(outputs, ProbedModel(self.problem, model, batch, calling is Calling.BATCH))

    def reproduces(self, rows: Rows, call: Call) -> bool:
        """Whether a batch gives the same whenever it is tried, as far as the budget goes."""
        if call.probed is None:
            return True
        for repeat in range(repeats_to_trust(call.probed.batch)):
            if not self.can_spare(count_of(rows)):
                return repeat > 0
            if not self.call(rows, Calling.BATCH).repeats(call.probed.batch):
                return False
        return True

    def can_spare(self, evaluations: int) -> bool:
        wanted = evaluations + RESERVE
        return (
            self.evaluator.budget.left() > wanted
            and self.evaluator.budget.grant(evaluations) == evaluations
        )


def row_of(rows: Rows, at: int) -> Rows:
    return {name: values[at : at + 1] for name, values in rows.items()}


def count_of(rows: Rows) -> int:
    return len(next(iter(rows.values())))
