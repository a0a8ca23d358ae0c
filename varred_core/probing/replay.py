"""The same rows, run in this process and again where the work will be done."""

import time
from dataclasses import dataclass

from varred_core.errors import ProblemError
from varred_core.laws.points import Points
from varred_core.probing.calling import same_rows
from varred_core.running.engine import Engine, Seed, generator
from varred_core.running.parallel.workers import Workers
from varred_core.sampling.integrand import Batch, Integrand


def run_twice(model: Integrand, points: Points, seed: Seed, engine: Engine) -> tuple[Batch, Batch]:
    """Two runs on the same draws. If they differ, the model cannot repeat itself in this process.

    The second run is a worker's, so checking that the workers have the caller's model costs no
    evaluation that a run without workers would not make.
    """
    job = _Rows(model)

    def run(workers: Workers) -> Batch:
        ((batch, seconds),) = workers.map(job, [(points, seed)], 1)
        engine.charge(len(batch) * model.evaluations, seconds)
        return batch

    first, second = run(Workers()), run(engine.workers)
    if engine.workers.is_local or same_rows(first, second):
        return first, second
    if engine.left() < len(first) * model.evaluations:
        return first, second
    if same_rows(first, again := run(Workers())):
        raise ProblemError(_another_model(first, second))
    return first, again


def _another_model(here: Batch, there: Batch) -> str:
    ours, theirs = (b.values if b.margin is None else b.margin for b in (here, there))
    worst = abs(ours - theirs).argmax()
    return (
        f"The workers do not run the model that this process has: the same draws gave "
        f"{ours.flat[worst]:.9g} here and {theirs.flat[worst]:.9g} on a worker. The model reads "
        "something that does not travel, such as a cache filled earlier, a setting changed in an "
        "installed package, or a file. Pass that value to the model, or run with one worker."
    )


@dataclass(frozen=True)
class _Rows:
    model: Integrand

    def __call__(self, task: tuple[Points, Seed]) -> tuple[Batch, float]:
        started = time.perf_counter()
        batch = self.model.evaluate(task[0], generator(task[1]))
        return batch, time.perf_counter() - started
