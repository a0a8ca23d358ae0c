"""The model of a campaign: it looks its results up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.campaigns.ledger import Result
from varred_core.campaigns.telling import outputs_in_all
from varred_core.errors import NotApplicable
from varred_core.laws.points import Points
from varred_core.models.declared import Calling, DeclaredModel
from varred_core.models.failures import Failed
from varred_core.models.inputs import Inputs, Placed
from varred_core.models.integrand import Batch
from varred_core.models.outputs import OutputParser, Outputs, stack_attempts
from varred_core.problems.problem import Problem, made_elsewhere

_KEY_COORDINATES = 8  # they tell points apart, and a sequence's later ones may be mere padding


class NotTold(NotApplicable):
    """No run was made at that point."""


class ToldModel(DeclaredModel):
    def __init__(self, problem: Problem, uniforms: Array, results: Sequence[Result]) -> None:
        self._uniforms, shared = uniforms, outputs_in_all(results)
        self._results = [each and {name: each[name] for name in shared} for each in results]
        self._places = {_key(point): place for place, point in enumerate(uniforms)}
        parser = OutputParser.of(problem, self._outputs(range(len(results))))
        super().__init__(made_elsewhere, Inputs.of(problem), parser, Calling.SCALAR)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        try:
            return self.runs([self._places[_key(point)] for point in points.uniforms])
        except KeyError:
            raise NotTold("it needs runs of its own") from None

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        raise NotTold("it needs runs of its own")

    def runs(self, places: Sequence[int]) -> Batch:
        points = Points(self._uniforms[list(places)])
        draws = self.inputs.invert(points)
        batch = self.parser.batch(
            self._outputs(places), len(places), Placed(self.inputs, draws), draws
        )
        return replace(batch, points=points)

    def _outputs(self, places: Sequence[int]) -> Outputs:
        return stack_attempts([self._results[at] or Failed("told as failed") for at in places])


def _key(point: Array) -> bytes:
    return point[:_KEY_COORDINATES].tobytes()
