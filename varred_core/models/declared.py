"""A model with declared inputs, as an integrand."""

import copy
import enum
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.capture.replication import Replication
from varred_core.capture.rerouting import Rerouting
from varred_core.capture.seeds import Seeds
from varred_core.draws.sites import Layout
from varred_core.draws.tapes import Tape
from varred_core.laws.points import Points
from varred_core.models.failures import Failed, or_failed
from varred_core.models.inputs import Inputs, InputsAlone, Placed
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.outputs import OutputParser, Outputs, named, stack_attempts, stack_rows
from varred_core.models.reruns import note_reruns
from varred_core.models.results import only_row, snapshot
from varred_core.models.simulation import Played, Simulation, with_seeds
from varred_core.problems.forms import Form
from varred_core.problems.user_code import failure


class Calling(enum.Enum):
    BATCH = "with many rows at once"
    BATCH_OF_ONE = "with arrays of one row"
    SCALAR = "with one row's values"


def call_model(
    model: Callable[..., Any],
    inputs: Mapping[str, Array],
    calling: Calling,
    start_row: Callable[[int], object] | None = None,
    *,
    goes_on: bool = False,
) -> Outputs:
    """If it `goes_on` past failures, a batch that raises is run again by rows, to find them."""
    if calling is Calling.BATCH:
        try:
            return named(model(**(copy.deepcopy(inputs) if goes_on else inputs)))
        except (Exception, SystemExit) as error:
            if not goes_on or start_row:  # a batch's own draws cannot be dealt out again
                raise failure("The model", error) from None
            if (rows := len(next(iter(inputs.values())))) == 1:
                return stack_attempts([Failed.by(error)])
            note_reruns(rows)
    results = []
    for number, values in enumerate(zip(*inputs.values(), strict=True)):
        if start_row:
            start_row(number)
        row = dict(zip(inputs, values, strict=True))
        try:
            if calling is Calling.SCALAR:
                results.append(snapshot(model(**row)))
            else:
                results.append(only_row(model(**{k: np.array([v]) for k, v in row.items()})))
        except (Exception, SystemExit) as error:
            if not goes_on:
                raise failure("The model", error, row) from None
            results.append(Failed.by(error))
    return stack_attempts(list(map(or_failed, results))) if goes_on else stack_rows(results)


@dataclass(frozen=True)
class DeclaredSimulation(Simulation):
    """A model with declared inputs, as a simulation of whatever else it draws."""

    names: tuple[str, ...] = ()
    calling: Calling = Calling.BATCH

    @classmethod
    def of(
        cls, rerouting: Rerouting, form: Form, seeds: Seeds, inputs: Inputs, calling: Calling
    ) -> Simulation:
        return cls(
            rerouting.model,
            "The model",
            calling is Calling.BATCH,
            form,
            seeds,
            rerouting=rerouting,
            takes_numpys=False,
            names=tuple(inputs.laws),
            calling=calling,
        )

    def call(
        self,
        function: Callable[..., Any],
        start_row: Callable[[int], object],
        rows: int,
        given: Sequence[Array],
    ) -> Outputs:
        inputs = dict(zip(self.names, given, strict=True))
        return call_model(function, inputs, self.calling, start_row, goes_on=self.goes_on)


@dataclass
class Watched:
    """A model's first calls, with whatever it draws by itself seeded from `rng`."""

    rerouting: Rerouting
    form: Form
    seeds: Seeds
    rng: np.random.Generator
    after_each: Callable[[], object]
    has_drawn: bool = False

    def __call__(self, /, **inputs: Any) -> Any:
        tape = Tape(int(self.rng.integers(2**63)), Layout())
        replication = Replication(tape, self.rng, self.seeds, self.rerouting.kept)
        try:
            with self.rerouting.installed(), replication.running():
                return with_seeds(self.rerouting.model, self.form, replication)(**inputs)
        finally:
            self.has_drawn |= replication.seen.outside or self.form.takes_a_seed
            self.after_each()


class DeclaredModel(Integrand):
    """The inputs' coordinates come first, and then those of the model's own draws, if any."""

    def __init__(
        self,
        model: Callable[..., Any],
        inputs: Inputs,
        parser: OutputParser,
        calling: Calling,
        own_draws: Simulation | None = None,
    ) -> None:
        self.model, self.inputs, self.parser, self.calling = model, inputs, parser, calling
        self.dimension, self.segments = inputs.dimension, inputs.segments
        self.axes = inputs.axes(parser.variables)
        per_call = (
            10 + 4 * self.dimension if calling is Calling.BATCH else 3000 + 50 * self.dimension
        )
        self.cost, self.inversion_cost = inputs.cost + per_call, inputs.inversion_cost
        self.simulation, self.footprint = own_draws, len(parser.targets)
        self.reads_rng = own_draws is not None
        if own_draws is not None and own_draws.dimension:
            self.dimension += own_draws.dimension
            self.segments += own_draws.segments(inputs.dimension)
            self.cost += own_draws.cost + own_draws.inversion_cost
            drawn = inputs.dimension + math.ceil(own_draws.draws_per_row)
            self.footprint = max(self.footprint, drawn)

    @property
    def may_rerun(self) -> bool:
        """Whether a batch that raises is run again, row by row."""
        goes_on = self.parser.substitute is not None
        return goes_on and self.calling is Calling.BATCH and self.simulation is None

    def with_simulation(self, simulation: Simulation) -> Integrand:
        return DeclaredModel(self.model, self.inputs, self.parser, self.calling, simulation)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        declared = self.inputs.dimension
        draws = self.inputs.invert(points if declared == self.dimension else points[:, :declared])
        return replace(self._run(draws, points[:, declared:], rng), points=points)

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        draws = self.inputs.sample(rng, rows)
        own = Points.random(rng, rows, self.dimension - self.inputs.dimension)
        return self._run(draws, own, rng)

    def draw_moments(self) -> tuple[Array, Array]:
        if self.simulation is None:
            return self.inputs.draw_moments()
        means, variances = np.hstack([self.inputs.draw_moments(), self.simulation.draw_moments()])
        return means, variances

    def restricted(self, names: Sequence[str]) -> Integrand | None:
        if not all(name in self.axes for name in names):
            return None
        return InputsAlone(
            self.inputs,
            [reference for reference in self.parser.variables if reference.text in names],
        )

    def _run(self, draws: tuple[Array, ...], own: Points, rng: np.random.Generator) -> Batch:
        placed = self.inputs.place(draws)
        if self.simulation is None:
            goes_on = self.parser.substitute is not None
            played = Played(call_model(self.model, placed, self.calling, goes_on=goes_on))
        else:
            played = self.simulation.evaluate(own, rng, list(placed.values()))
        inputs = Placed(self.inputs, draws)
        batch = self.parser.batch(played.outputs, len(own), inputs, draws + played.draws)
        if played.totals is None or played.used is None:
            return batch
        widths = np.tile([segment.width for segment in self.inputs.segments], (len(own), 1))
        totals, used = np.hstack([0 * widths, played.totals]), np.hstack([widths, played.used])
        return replace(batch, totals=totals, used=used)
