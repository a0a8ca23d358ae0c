"""Integrands made of functions that draw from a generator."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.laws.points import Points
from varred_core.models.conversion import numbers
from varred_core.models.inputs import Inputs
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.outputs import OutputParser, Outputs
from varred_core.models.references import UNNAMED
from varred_core.models.simulation import Simulation
from varred_core.problems.user_code import describe_inputs


class _Simulated(Integrand):
    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.dimension, self.segments = simulation.dimension, simulation.segments()
        self.cost, self.inversion_cost = simulation.cost, simulation.inversion_cost
        self.footprint = math.ceil(simulation.draws_per_row)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        outputs, draws, totals, used = self.simulation.evaluate(points, rng)
        batch = self.read(outputs, len(points), draws)
        return replace(batch, points=points, totals=totals, used=used)

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        return self.read(self.simulation.run(rng, rows), rows)

    def draw_moments(self) -> tuple[Array, Array]:
        return self.simulation.draw_moments()

    @abstractmethod
    def read(self, outputs: Outputs, rows: int, draws: tuple[Array, ...] = ()) -> Batch:
        """The batch that these outputs make."""


class SimulatedModel(_Simulated):
    """A simulation in any of its forms."""

    def __init__(self, simulation: Simulation, parser: OutputParser) -> None:
        super().__init__(simulation)
        self.parser, self.footprint = parser, max(self.footprint, len(parser.targets))

    def with_simulation(self, simulation: Simulation) -> Integrand:
        return SimulatedModel(simulation, self.parser)

    def read(self, outputs: Outputs, rows: int, draws: tuple[Array, ...] = ()) -> Batch:
        def explain(row: int) -> str:
            place = f"replication {row + 1} of a block of {rows}"
            sites = zip(self.segments, draws, strict=False)
            offered = describe_inputs({f"[{site.name}]": block[row, :20] for site, block in sites})
            return f"{place}, whose standard draws began {offered}" if offered else place

        return self.parser.batch(outputs, rows, {}, draws, explain)


class SampledAlone(_Simulated):
    """An auxiliary's `sample`."""

    evaluations = 0

    def __init__(self, simulation: Simulation, names: Sequence[str]) -> None:
        super().__init__(simulation)
        self.names = names

    def read(self, outputs: Outputs, rows: int, draws: tuple[Array, ...] = ()) -> Batch:
        role = self.simulation.role
        parts = [np.array(numbers(part, rows, role)) for part in self._by_name(outputs, rows)]
        if not all(np.isfinite(part).all() for part in parts):
            raise ModelError(f"{role} returned NaN or infinity. Make it return finite numbers.")
        return Batch(
            np.empty((rows, 0)), variables=dict(zip(self.names, parts, strict=True)), draws=draws
        )

    def _by_name(self, outputs: Outputs, rows: int) -> Sequence[object]:
        if all(name in outputs for name in self.names):
            return [outputs[name] for name in self.names]
        result = outputs.get(UNNAMED)
        if len(self.names) == 1 and result is not None:
            return [result]
        if isinstance(result, tuple | list | np.ndarray):
            by_row = not self.simulation.vectorized or np.shape(result) == (rows, len(self.names))
            parts = list(zip(*result, strict=False)) if by_row else list(result)
            if len(parts) == len(self.names):
                return parts
        raise ProblemError(f"{self.simulation.role} must return a value for each of {self.names}.")


class GivenAuxiliary(Integrand):
    """An auxiliary drawn by inversion from its declared law, then `sample_given`."""

    def __init__(self, auxiliary: Inputs, simulation: Simulation, parser: OutputParser) -> None:
        self.auxiliary, self.simulation, self.parser = auxiliary, simulation, parser
        self.dimension = auxiliary.dimension + simulation.dimension
        self.segments = auxiliary.segments + simulation.segments(auxiliary.dimension)
        self.axes = {
            segment.name: tuple(range(self.dimension)[segment.columns])
            for segment in auxiliary.segments
        }
        self.cost = auxiliary.cost + simulation.cost + simulation.inversion_cost
        self.footprint = max(
            auxiliary.dimension + math.ceil(simulation.draws_per_row), len(parser.targets)
        )

    def with_simulation(self, simulation: Simulation) -> Integrand:
        return GivenAuxiliary(self.auxiliary, simulation, self.parser)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        draws = self.auxiliary.invert(points)
        given = self.auxiliary.place(draws)
        rest = points[:, self.auxiliary.dimension :]
        outputs, more, *_ = self.simulation.evaluate(rest, rng, list(given.values()))
        return replace(self.parser.batch(outputs, len(points), given, draws + more), points=points)

    def draw_moments(self) -> tuple[Array, Array]:
        means, variances = np.hstack(
            [self.auxiliary.draw_moments(), self.simulation.draw_moments()]
        )
        return means, variances
