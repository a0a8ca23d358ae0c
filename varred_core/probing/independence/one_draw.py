"""Move one draw, and count the rows that move with it.

This finds an interaction where a row's draws cannot be handed to another batch: those of a
rejection loop, say, or a flat array that the model reshapes. Taken as one replication, a whole
batch has a coordinate for each of its draws, whatever their shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.evaluator import Evaluator, Seed, generator
from varred_core.laws.points import Points
from varred_core.models.declared import DeclaredModel
from varred_core.models.integrand import Batch, Segment
from varred_core.models.simulated import SimulatedModel
from varred_core.models.simulation import Played, Simulation
from varred_core.models.tracing import Trace
from varred_core.probing.agreement import before_threshold, is_coarse, rounding_of
from varred_core.probing.probed import ProbedModel, probe_allowance

# In standard deviations. The first is too small to change which way a loop goes; an indicator
# or a count feels only the second.
_NUDGE, _SHOVE = 1e-4, 3.0
_ROWS, _FEWEST_ROWS = 16, 4  # most payoffs are not nil in all of 16 rows; four must do at need
# Each move costs a call. One that changes no row at all shows nothing, so another is tried.
_MOST_SOURCES, _MOST_MOVES, _ENOUGH_MOVES = 6, 6, 2
_TRACED = 3  # calls, to see a seed vary and how long a loop may run
_SHARE = 1 / 10  # of `n`, past which the fewest rows are used


def one_draw_moves_several_rows(probed: ProbedModel, evaluator: Evaluator) -> bool:
    wanted = _ROWS * _MOST_SOURCES * _ENOUGH_MOVES
    rows = _ROWS if probe_allowance(evaluator, wanted, _SHARE) == wanted else _FEWEST_ROWS
    if evaluator.budget.grant_pilot(4 * rows) < 4 * rows:
        return False
    try:
        simulation, read = _as_one_replication(probed, rows, evaluator)
        return _any_move_spreads(simulation, read, rows, evaluator)
    except (ModelError, ProblemError):
        return False  # if that was the model's own fault, it will come again


def _as_one_replication(
    probed: ProbedModel, rows: int, evaluator: Evaluator
) -> tuple[Simulation, Callable[[Played], Batch]]:
    model = probed.model
    assert isinstance(model, DeclaredModel | SimulatedModel)
    if isinstance(model, SimulatedModel):
        batch = _OfSize(model.simulation.function, rows)
        whole = replace(model.simulation, function=batch, vectorized=False, rerouting=None)
    else:
        whole = Simulation(_WithInputs(model, rows), "The model", vectorized=False)
        whole = replace(whole, seeds=(model.simulation or whole).seeds)
    trace = Trace(whole)
    try:
        for _ in range(_TRACED if rows == _ROWS else 1):
            evaluator.attempt(partial(trace.run, evaluator.rng("nudge"), 1), rows)
    finally:
        trace.restore_generators()

    def read(played: Played) -> Batch:
        outputs = {name: output[0] for name, output in played.outputs.items()}
        return replace(model.parser, variables=()).batch(outputs, rows, {})

    return trace.finished(), read


def _any_move_spreads(
    simulation: Simulation, read: Callable[[Played], Batch], rows: int, evaluator: Evaluator
) -> bool:
    rng, seed = evaluator.rng("nudge"), evaluator.stream("nudge")
    scores = rng.standard_normal((1, simulation.dimension))

    def play(scores: Array, seed: Seed = seed) -> Played:
        call = partial(simulation.evaluate, Points(normals=scores), generator(seed))
        return evaluator.attempt(call, rows)

    first = play(scores)
    before = before_threshold(read(first))

    def changed_rows(played: Played) -> int:
        changes = np.abs(before_threshold(read(played)) - before) > rounding_of(before)
        return int(changes.any(axis=1).sum())

    # A shove may send a row down another branch, which hands later rows other draws. That shows
    # among the draws that have coordinates, but not among any that have none.
    strong = _NUDGE if changed_rows(play(scores, evaluator.stream("nudge"))) else _SHOVE
    sources = [segment for segment in simulation.segments() if segment.width]
    for source in sources[:_MOST_SOURCES]:
        changed, shown = 1, 0
        for coordinate in _draws_to_move(source, rng):
            if evaluator.budget.grant_pilot(rows) < rows or shown == _ENOUGH_MOVES:
                break
            step = _NUDGE if changed and not is_coarse(before) else strong
            moved = scores.copy()
            moved[0, coordinate] -= np.copysign(step, moved[0, coordinate])
            changed = changed_rows(second := play(moved))
            if changed and (step == _NUDGE or _used_the_same(first, second)):
                if changed > 1:
                    return True
                shown += not is_coarse(before)
    return False


def _draws_to_move(source: Segment, rng: np.random.Generator) -> list[int]:
    """The source's last draw, which may be a shared one, its first, and some between."""
    used = min(source.width, max(int(source.draws or 0), 1))
    order = dict.fromkeys([used - 1, 0, *rng.permutation(used)[:_MOST_MOVES].tolist()])
    return [source.start + at for at in order][:_MOST_MOVES]


def _used_the_same(first: Played, second: Played) -> bool:
    """Whether only the moved draw differs. If a loop ran longer, later rows got other draws."""
    assert first.totals is not None
    assert second.totals is not None
    offered = [(b - a).sum() for a, b in zip(first.draws, second.draws, strict=True)]
    return bool(np.allclose(second.totals[0] - first.totals[0], offered))


@dataclass(frozen=True)
class _OfSize:
    simulate: Callable[..., Any]
    rows: int

    def __call__(self, rng: np.random.Generator) -> Any:
        return self.simulate(rng, self.rows)


class _WithInputs:
    """A declared model as a simulation, whose inputs are among its draws."""

    def __init__(self, model: DeclaredModel, rows: int) -> None:
        self.function, self.shape = model.model, (rows, model.inputs.dimension)
        self.invert, self.place = model.inputs.invert, model.inputs.place

    def __call__(self, rng: np.random.Generator) -> Any:
        points = Points(normals=rng.standard_normal(self.shape))
        return self.function(**self.place(self.invert(points)))
