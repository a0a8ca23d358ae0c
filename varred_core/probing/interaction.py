"""Are the rows of a batch independent of each other?"""

from dataclasses import replace

import numpy as np

from varred_core.errors import ModelError, ProblemError
from varred_core.laws.points import Points
from varred_core.probing.calling import same_rows
from varred_core.probing.experiments import affordable_rows, signal
from varred_core.probing.opened import Model, Opened
from varred_core.probing.simulations import open_simulation
from varred_core.running.engine import Engine
from varred_core.sampling.declared import Calling, DeclaredModel
from varred_core.sampling.integrand import Batch


def with_rows_apart(opened: Opened, engine: Engine) -> Opened:
    if not (opened.vectorized and opened.repeatable and _mixes_rows(opened.model, engine)):
        return opened
    model, batch = _row_by_row(opened, engine)
    return replace(opened, model=model, batch=batch, vectorized=False)


def _mixes_rows(model: Model, engine: Engine) -> bool:
    if (rows := affordable_rows(engine, model, 61, 3)) < 2:
        return False
    points, seed = (
        Points.random(engine.rng("mixing"), rows, model.dimension),
        engine.stream("mixing"),
    )
    first = engine.evaluate(model, points, seed)
    # The extreme rows, by themselves and in the other order, show mixing even in an indicator.
    ranked = np.argsort(signal(first))
    chosen = np.unique(np.concatenate([ranked[: rows // 4], ranked[-1 - rows // 8 :]]))[::-1]
    try:
        apart = engine.evaluate(model, points[chosen], seed)
    except (ModelError, ProblemError):
        return True
    if same_rows(first, apart, chosen):
        return False
    # A simulation's draws beyond the points differ between the two calls, which explains it too.
    return isinstance(model, DeclaredModel) or same_rows(first, engine.evaluate(model, points))


def _row_by_row(opened: Opened, engine: Engine) -> tuple[Model, Batch]:
    model = opened.model
    if not isinstance(model, DeclaredModel):
        return open_simulation(opened.problem, model.simulation.row_by_row(), engine)
    try:
        single = DeclaredModel(model.model, model.inputs, model.reader, Calling.SCALAR)
        return single, engine.sample(single, 1)[0]
    except (ModelError, ProblemError):
        engine.charge(1)
        single = DeclaredModel(model.model, model.inputs, model.reader, Calling.BATCH_OF_ONE)
        return single, engine.sample(single, 1)[0]
