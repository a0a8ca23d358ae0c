"""Experiments on the model: is it repeatable, are its rows its own, is it monotone?"""

from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.laws.points import Points
from varred_core.probing.opening import Model, same_rows
from varred_core.running.engine import PILOT_SHARE, Engine
from varred_core.sampling.declared import DeclaredModel
from varred_core.sampling.integrand import Batch, Integrand


@dataclass(frozen=True)
class Behaviour:
    repeatable: bool = True
    """Whether the same draws give the same output."""
    mixes_rows: bool = False


@dataclass(frozen=True)
class Monotonicity:
    answer: bool
    reason: str
    reversed: bool = False
    """Whether the target was seen to move both ways with one input."""


def _rows(engine: Engine, integrand: Integrand, wanted: float, calls: int) -> int:
    """The rows for each of an experiment's calls, within half of what the pilots have left."""
    each = calls * integrand.evaluations
    wanted = min(wanted, max(2**22 // max(integrand.dimension, 1), 2))
    return engine.grant_pilot(min(wanted * each, engine.left(PILOT_SHARE) / 2)) // each


def behaviour(model: Model, engine: Engine, needed: float, *, vectorized: bool) -> Behaviour:
    rows = _rows(
        engine, model, np.clip(needed / 256, 2, 61 if vectorized else 16), 4 if vectorized else 2
    )
    if not rows:
        return Behaviour()
    points, seed = (
        Points.random(engine.rng("behaviour"), rows, model.dimension),
        engine.stream("repeat"),
    )
    first = engine.evaluate(model, points, seed)
    if not same_rows(first, engine.evaluate(model, points, seed)):
        return Behaviour(repeatable=False)
    if not vectorized or rows < 2:
        return Behaviour()
    # The extreme rows, by themselves and in the other order, show mixing even in an indicator.
    ranked = np.argsort(_signal(first))
    chosen = np.unique(np.concatenate([ranked[: rows // 4], ranked[-1 - rows // 8 :]]))[::-1]
    try:
        apart = engine.evaluate(model, points[chosen], seed)
    except (ModelError, ProblemError):
        return Behaviour(mixes_rows=True)
    if same_rows(first, apart, chosen):
        return Behaviour()
    # A simulation's draws beyond the points differ between the two calls, which explains it too.
    return Behaviour(
        mixes_rows=isinstance(model, DeclaredModel)
        or same_rows(first, engine.evaluate(model, points))
    )


def monotonicity(integrand: Integrand, engine: Engine, needed: float) -> Monotonicity:
    """Change one coordinate of each of some points, and see which way the target moves."""
    if not integrand.dimension:
        return Monotonicity(False, "the model makes no draws that can be mirrored")
    wanted = min(np.clip(16 * integrand.dimension, 128, 512), max(needed / 40, 8))
    rows = _rows(engine, integrand, wanted, 2)
    if rows < 4:
        return Monotonicity(False, "not declared, and the budget is too small to probe")
    rng, seed = engine.rng("monotone"), engine.stream("monotone pair")
    before = Points.random(rng, rows, integrand.dimension).uniforms
    probed = rng.permutation(integrand.dimension)[: max(rows // 8, 1)]
    axes, after = np.resize(probed, rows), before.copy(order="K")
    after[np.arange(rows), axes] = Points.random(rng, rows, 1).uniforms[:, 0]
    low, high = (_signal(engine.evaluate(integrand, Points(u), seed)) for u in (before, after))
    moves = (high - low) * np.sign((after - before).sum(axis=1))
    noise = 1e-9 * np.ptp(low) + 1e-14 * np.abs(low).max()
    rising, falling = (set(axes[way].tolist()) for way in (moves > noise, moves < -noise))
    if both := rising & falling:
        name = _coordinate_name(integrand, min(both))
        return Monotonicity(
            False, f"raising {name} moved the target both up and down", reversed=True
        )
    if not rising | falling:
        return Monotonicity(False, f"the target did not move in {rows} probes")
    return Monotonicity(True, f"in {rows} probes, each input moved the target one way only")


def _signal(batch: Batch) -> Array:
    return batch.values[:, 0] if batch.margin is None else batch.margin


def _coordinate_name(integrand: Integrand, axis: int) -> str:
    segment = next(
        each for each in integrand.segments if each.start <= axis < each.start + each.width
    )
    if segment.family:
        return f"a draw at {segment.name}"
    return segment.name if segment.width == 1 else f"{segment.name}[{axis - segment.start}]"
