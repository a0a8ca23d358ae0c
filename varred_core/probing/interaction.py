"""Does the model repeat itself, and are its rows its own?"""

from dataclasses import dataclass

import numpy as np

from varred_core.errors import ModelError, ProblemError
from varred_core.laws.points import Points
from varred_core.probing.calling import same_rows
from varred_core.probing.experiments import affordable_rows, signal
from varred_core.probing.opening import Model
from varred_core.running.engine import Engine
from varred_core.sampling.declared import DeclaredModel


@dataclass(frozen=True)
class Behaviour:
    repeatable: bool = True
    """Whether the same draws give the same output."""
    mixes_rows: bool = False


def behaviour(model: Model, engine: Engine, needed: float, *, vectorized: bool) -> Behaviour:
    rows = affordable_rows(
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
    ranked = np.argsort(signal(first))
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
