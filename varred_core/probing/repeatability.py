"""Do the same draws give the same output?"""

from dataclasses import replace

from varred_core.laws.points import Points
from varred_core.probing.calling import same_rows
from varred_core.probing.experiments import affordable_rows
from varred_core.probing.opened import Finding, Opened
from varred_core.running.engine import Engine

_OUTSIDE = Finding(
    "outside-randomness",
    "The model draws random numbers that varred does not supply, so that noise is not "
    "reduced and the seed cannot replay the run. Draw everything from the rng argument, "
    "or from declared inputs.",
)


def with_repeatability(opened: Opened, engine: Engine) -> Opened:
    model = opened.model
    if not (rows := affordable_rows(engine, model, 8, 2)):
        return opened
    points, seed = (
        Points.random(engine.rng("repeat"), rows, model.dimension),
        engine.stream("repeat"),
    )
    if same_rows(engine.evaluate(model, points, seed), engine.evaluate(model, points, seed)):
        return opened
    return replace(opened, repeatable=False, findings=(*opened.findings, _OUTSIDE))
