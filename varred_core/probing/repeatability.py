"""Do the same draws give the same output? If not, is it noise from outside, or a memory?

Each trial runs some rows twice running, so the two runs follow different replications. A trial says
something about a value that the model keeps only if that value then differs, so trials go on until
each one that is known to change has done so in enough of them.
"""

import time
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

from varred_core.errors import ModelError
from varred_core.laws.points import Points
from varred_core.probing.opened import Finding, Opened, probe_allowance
from varred_core.probing.replay import run_twice
from varred_core.probing.rows import same_rows
from varred_core.running.engine import Engine, Seed, generator
from varred_core.sampling.capture.memory import Memory
from varred_core.sampling.capture.rerouting import system_entropy_requests
from varred_core.sampling.integrand import Batch, Integrand

_SHARE, _SHARE_WITH_MEMORY = 1 / 250, 1 / 16  # of `n`
_TRIALS, _MOST_TRIALS = 4, 32
_BATCH = 8  # rows in a vectorized model's one trial
_COARSE = 4  # times the trials, for whole numbers, which can agree by chance


def with_repeatability(opened: Opened, engine: Engine, memory: Memory) -> Opened:
    memory.changes()
    with system_entropy_requests() as requests:
        try:
            repeats = _repeats(opened, engine, memory)
        except ModelError:
            if not opened.vectorized:
                raise
            return opened  # the batch may be too small, which the next probe looks into
    if repeats:
        return opened
    kept = sorted(set(memory.changing.values()))
    finding = _carried(kept) if kept and not requests else _outside(requests)
    return replace(opened, repeatable=False, findings=(*opened.findings, finding))


def _repeats(opened: Opened, engine: Engine, memory: Memory) -> bool:
    model = opened.model
    rows, trials = _design(opened, engine)
    most = probe_allowance(engine, 2 * rows * _MOST_TRIALS, _SHARE_WITH_MEMORY) // (2 * rows)
    telling = trials * (1 if (opened.batch.values % 1).any() else _COARSE)
    tested = Counter[Hashable]()
    for trial in range(max(most, trials)):
        if trial >= trials and all(tested[place] >= telling for place in memory.changing):
            break
        if engine.grant_pilot(2 * rows) < 2 * rows:
            break
        points = Points.random(engine.rng("repeat"), rows, model.dimension)
        twice = _twice_here if trial else run_twice
        first, second = twice(model, points, engine.stream("repeat"), engine)
        tested.update(memory.changes())
        if not same_rows(first, second):
            return False
    return True


def _design(opened: Opened, engine: Engine) -> tuple[int, int]:
    """The rows in a trial, and how many trials a model gets that shows no memory."""
    if not opened.vectorized:
        return 1, max(probe_allowance(engine, 2 * _TRIALS, _SHARE) // 2, 1)
    even = probe_allowance(engine, 2 * _BATCH, _SHARE) // 4 * 2
    takes_one_row = opened.replayed and not opened.interaction
    return max(even, 1 if takes_one_row else opened.least_batch), 1


def _twice_here(
    model: Integrand, points: Points, seed: Seed, engine: Engine
) -> tuple[Batch, Batch]:
    def run() -> Batch:
        started = time.perf_counter()
        try:
            return model.evaluate(points, generator(seed))
        finally:
            engine.charge(len(points) * model.evaluations, time.perf_counter() - started)

    return run(), run()


def _carried(names: list[str]) -> Finding:
    kept = [f"`{name}`" for name in names if name.isidentifier()][:3] or ["something"]
    return Finding(
        "state-carried",
        "The same draws gave another result the second time, and the model keeps "
        f"{', '.join(kept)} from one call to the next. Its replications are then not independent, "
        "and the interval cannot be trusted. Start every replication from the same state.",
        unreliable=True,
    )


def _outside(requests: list[str]) -> Finding:
    source = (
        f"the operating system (at {requests[0]})" if requests else "compiled code or the clock"
    )
    return Finding(
        "outside-randomness",
        "The same draws gave another result the second time: the model takes random numbers that "
        f"varred can neither see nor seed, {'from' if requests else 'perhaps from'} {source}. That "
        "noise is not reduced, and the seed cannot replay the run. Seed that source from a `seed` "
        "argument, or draw from `random` or NumPy.",
    )
