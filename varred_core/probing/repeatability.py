"""Do the same draws give the same output? If not, is it noise from outside, or a memory?

Each trial runs some rows twice running, so the two runs follow different replications. A trial says
something about a value that the model keeps only if that value then differs, so trials go on until
each suspect value has done so in enough of them.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

from varred_core.errors import ModelError, ProblemError
from varred_core.laws.points import Points
from varred_core.probing.opened import Finding, Opened, probe_allowance
from varred_core.probing.replay import run_twice
from varred_core.probing.rows import before_threshold, same_rows
from varred_core.running.engine import Engine
from varred_core.sampling.capture.memory import Memory
from varred_core.sampling.capture.rerouting import system_entropy_requests
from varred_core.sampling.integrand import Batch, Integrand

_SHARE, _SHARE_WITH_MEMORY = 1 / 250, 1 / 16  # of `n`
_TRIALS, _MOST_TRIALS = 4, 32
_TELLING = 4  # trials in which a kept value differs: it may not show in every output
_BATCH = 8  # rows in a vectorized model's one trial
_COARSE = 4  # times the trials, for whole numbers, which can agree by chance


def with_repeatability(opened: Opened, engine: Engine, memory: Memory) -> Opened:
    if opened.last_row is not None and not memory.suspects():
        if _last_row_repeats(opened.last_row, opened.model, engine):
            return opened
        opened = replace(opened, replayed=False)
    with system_entropy_requests() as requests:
        try:
            repeats = _repeats(opened, engine, memory, requests)
        except ModelError:
            if not opened.vectorized:
                raise
            return opened  # the batch may be too small, which the next probe looks into
    if repeats:
        return opened
    kept = sorted({str(place.key) for place in memory.changing.values()})
    finding = _carried(kept) if kept and not requests else _outside(requests)
    return replace(opened, repeatable=False, findings=(*opened.findings, finding))


def _last_row_repeats(row: Batch, model: Integrand, engine: Engine) -> bool:
    """One evaluation, by a worker, in place of a trial. If it differs, the trial finds out why."""
    if row.points is None or row.points.shape[1] != model.dimension:
        return False
    try:
        return same_rows(row, engine.evaluate(model, row.points))
    except (ModelError, ProblemError):
        engine.charge(1)
        return False


def _repeats(opened: Opened, engine: Engine, memory: Memory, requests: list[str]) -> bool:
    model = opened.model
    coarseness = 1 if (before_threshold(opened.batch) % 1).any() else _COARSE
    rows, trials = _design(opened, engine, coarseness)
    most = probe_allowance(engine, 2 * rows * _MOST_TRIALS, _SHARE_WITH_MEMORY) // (2 * rows)
    telling = _TELLING * coarseness
    tested = Counter[Hashable]()
    for trial in range(max(most, trials)):
        enough = max(trials, telling if requests else 0)
        if trial >= enough and all(tested[address] >= telling for address in memory.suspects()):
            break
        if engine.grant_pilot(2 * rows) < 2 * rows:
            break
        points = Points.random(engine.rng("repeat"), rows, model.dimension)
        seed = engine.stream("repeat")
        first, second = run_twice(model, points, seed, engine, on_workers=not trial)
        tested.update(memory.changes())
        if not same_rows(first, second):
            return False
    return True


def _design(opened: Opened, engine: Engine, coarseness: int) -> tuple[int, int]:
    """The rows in a trial, and how many trials a model gets that shows no memory."""
    if not opened.vectorized:
        return 1, max(probe_allowance(engine, 2 * _TRIALS * coarseness, _SHARE) // 2, 1)
    even = probe_allowance(engine, 2 * _BATCH * coarseness, _SHARE) // 4 * 2
    takes_one_row = opened.replayed and not opened.interaction
    return max(even, 1 if takes_one_row else opened.least_batch), 1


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
