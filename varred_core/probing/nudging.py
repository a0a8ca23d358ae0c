"""Move one draw a little, and count the rows that move with it.

This finds an interaction where a row's draws cannot be handed to another batch: those of a
rejection loop, say, or a flat array that the model reshapes. The nudge is too small to change
which way a loop goes, so it leaves every other draw where it was.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.laws.points import Points
from varred_core.probing.opened import Model
from varred_core.probing.rows import before_threshold, rounding_of
from varred_core.running.engine import Engine, generator
from varred_core.sampling.simulated import SimulatedModel
from varred_core.sampling.streams.tracing import Trace

_NUDGE = 1e-4  # in standard deviations
_ROWS, _FEWEST_ROWS = 16, 4  # most payoffs are not nil in all of 16 rows; four must do at need
_MOST_SOURCES = 6  # each costs a call


def nudge_moves_several_rows(model: Model, engine: Engine) -> bool:
    wanted = _ROWS * (_MOST_SOURCES + 2)
    rows = _ROWS if engine.grant_pilot(8 * wanted) == 8 * wanted else _FEWEST_ROWS
    try:
        if isinstance(model, SimulatedModel):
            return _among_all_draws(model, rows, engine)
        return _among_inputs(model, rows, engine)
    except (ModelError, ProblemError):
        return False  # if that was the model's own fault, it will come again


def _among_inputs(model: Model, rows: int, engine: Engine) -> bool:
    def run(points: Points, rng: np.random.Generator) -> Array:
        return before_threshold(model.evaluate(points, rng))

    return _moves_several(run, (rows, model.dimension), [slice(None)], rows, engine)


def _among_all_draws(model: SimulatedModel, rows: int, engine: Engine) -> bool:
    """Taken as one replication, a whole batch has a coordinate for each of its draws."""
    if engine.grant(3 * rows) < 3 * rows:
        return False
    batch = _WholeBatch(model.simulation.function, rows)
    trace = Trace(replace(model.simulation, function=batch, vectorized=False, rerouting=None))
    engine.charge(rows)
    trace.run(engine.rng("nudge"), 1)
    simulation = trace.finished()

    def run(points: Points, rng: np.random.Generator) -> Array:
        outputs = simulation.evaluate(points, rng)[0]
        return before_threshold(model.read({k: output[0] for k, output in outputs.items()}, rows))

    firsts = [segment.start for segment in simulation.segments() if segment.width]
    return _moves_several(run, (1, simulation.dimension), firsts[:_MOST_SOURCES], rows, engine)


def _moves_several(
    run: Callable[[Points, np.random.Generator], Array],
    shape: tuple[int, int],
    coordinates: Iterable[int | slice],
    rows: int,
    engine: Engine,
) -> bool:
    """Nudge each of these coordinates of the first point in turn."""
    normals, seed = engine.rng("nudge").standard_normal(shape), engine.stream("nudge")

    def outputs(scores: Array) -> Array:
        engine.charge(rows)
        return run(Points(normals=scores), generator(seed))

    before = None
    for coordinate in coordinates:
        if engine.grant(2 * rows) < 2 * rows:
            break
        before = outputs(normals) if before is None else before
        nudged = normals.copy()
        nudged[0, coordinate] += _NUDGE
        moved = np.abs(outputs(nudged) - before) > rounding_of(before)
        if moved.any(axis=1).sum() > 1:
            return True
    return False


@dataclass(frozen=True)
class _WholeBatch:
    simulate: Callable[..., Any]
    rows: int

    def __call__(self, rng: np.random.Generator) -> Any:
        return self.simulate(rng, self.rows)
