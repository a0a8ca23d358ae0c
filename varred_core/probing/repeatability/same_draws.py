"""Do the same draws give the same output? If not, is it noise from outside, or a memory?

Each trial runs some rows twice running, so the two runs follow different replications. A trial says
something about a value that the model keeps only if that value then differs, so trials go on until
each suspect value has done so in enough of them.
"""

import copy
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

from varred_core.capture.memory import Memory, distorted
from varred_core.capture.rerouting import system_entropy_requests
from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.probing.agreement import before_threshold, same_rows
from varred_core.probing.probed import Finding, ProbedModel, probe_allowance
from varred_core.probing.repeatability.on_workers import Baseline, run_twice

_SHARE, _SHARE_WITH_MEMORY = 1 / 250, 1 / 16  # of `n`
_TRIALS, _MOST_TRIALS = 4, 32
_TELLING = 4  # trials in which a kept value differs: it may not show in every output
_BATCH = 8  # rows in a vectorized model's one trial
_COARSE = 4  # times the trials, for whole numbers, which can agree by chance
_MOST_BASELINES = 4


def with_repeatability(probed: ProbedModel, evaluator: Evaluator, memory: Memory) -> ProbedModel:
    if probed.last_row is not None and not memory.suspects():
        if _last_row_repeats(probed.last_row, probed.model, evaluator):
            return probed
        probed = replace(probed, replayed=False)
    with system_entropy_requests() as requests:
        try:
            trials = _trials(probed, evaluator, memory, requests)
        except ModelError:
            if not probed.vectorized:
                raise
            return probed  # the batch may be too small, which the next probe looks into
    if trials is not None and not (trials and _reads_its_lists(trials[-1], evaluator, memory)):
        if not (kept := memory.carried()):
            return probed
        return replace(probed, kept=kept, baselines=_baselines(trials, evaluator))
    kept = tuple(sorted({str(place.key) for place in memory.changing.values()}))
    is_memory = kept and not requests
    finding = state_carried(kept, "the second time") if is_memory else _outside(requests)
    return replace(probed, repeatable=False, findings=(*probed.findings, finding))


def _last_row_repeats(row: Batch, model: Integrand, evaluator: Evaluator) -> bool:
    """One evaluation, by a worker, in place of a trial. If it differs, the trial finds out why."""
    if row.points is None or row.points.shape[1] != model.dimension:
        return False
    try:
        seed = evaluator.stream("repeat last")
        return same_rows(row, evaluator.in_one_call(model, row.points, seed, on_workers=True))
    except (ModelError, ProblemError):
        return False


def _trials(
    probed: ProbedModel, evaluator: Evaluator, memory: Memory, requests: list[str]
) -> list[Baseline] | None:
    """The rows that were run twice; None if any then differed."""
    model, repeated = copy.copy(probed.model), []  # the original may yet be given other units
    coarseness = 1 if (before_threshold(probed.batch) % 1).any() else _COARSE
    rows, trials = _design(probed, evaluator, coarseness)
    most = probe_allowance(evaluator, 2 * rows * _MOST_TRIALS, _SHARE_WITH_MEMORY) // (2 * rows)
    telling = _TELLING * coarseness
    tested = Counter[Hashable]()
    for trial in range(max(most, trials)):
        enough = max(trials, telling if requests else 0)
        if trial >= enough and all(tested[address] >= telling for address in memory.suspects()):
            break
        if evaluator.budget.grant_pilot(2 * rows) < 2 * rows:
            break
        points = Points.random(evaluator.rng("repeat"), rows, model.dimension)
        seed = evaluator.stream("repeat")
        first, second = run_twice(model, points, seed, evaluator, on_workers=not trial)
        tested.update(memory.changes())
        if not same_rows(first, second):
            return None
        repeated.append(Baseline(model, points, seed, first))
    return repeated


def _reads_its_lists(trial: Baseline, evaluator: Evaluator, memory: Memory) -> bool:
    """Whether the result depends on what earlier calls appended, which two calls may not show.

    A maximum or a rounded mean seldom moves by one more item, but does if the items are far off.
    """
    needed = 3 * trial.evaluations
    if not memory.growing(memory.changing) or evaluator.budget.grant_pilot(needed) < needed:
        return False
    trial.run_again(evaluator, here=True)
    lists = memory.growing(memory.changes())  # a cache gains nothing from the same draws
    # A tally of rows may stop the model at a quota, but does not change what it gives.
    lists = [
        (held, start) for held, start in lists if not _is_the_count(held[-1], len(trial.points))
    ]
    try:
        for sign in (1, -1) if lists else ():
            with distorted(lists, sign):
                if not same_rows(trial.batch, trial.run_again(evaluator, here=True)):
                    return True
    except (ModelError, ProblemError):
        return True
    return False


def _is_the_count(item: object, rows: int) -> bool:
    return type(item) is int and item == rows


def _baselines(trials: list[Baseline], evaluator: Evaluator) -> tuple[Baseline, ...]:
    """As many as the budget has room for, the largest first: an output of zero shows little."""
    if not trials:
        return ()
    per_trial = trials[0].evaluations
    count = probe_allowance(evaluator, _MOST_BASELINES * per_trial) // per_trial
    ranked = sorted(trials, key=lambda trial: -abs(before_threshold(trial.batch)[:, 0]).max())
    return tuple(ranked[:count])


def _design(probed: ProbedModel, evaluator: Evaluator, coarseness: int) -> tuple[int, int]:
    """The rows in a trial, and how many trials a model gets that shows no memory."""
    if not probed.vectorized:
        return 1, max(probe_allowance(evaluator, 2 * _TRIALS * coarseness, _SHARE) // 2, 1)
    even = probe_allowance(evaluator, 2 * _BATCH * coarseness, _SHARE) // 4 * 2
    takes_one_row = probed.replayed and not probed.interaction
    return max(even, 1 if takes_one_row else probed.least_batch), 1


def state_carried(names: Sequence[str], when: str) -> Finding:
    kept = [f"`{name}`" for name in names if name.isidentifier()][:3] or ["something"]
    return Finding(
        "state-carried",
        f"The same draws gave another result {when}, and the model keeps "
        f"{', '.join(kept)} from one call to the next. Its replications are then not independent, "
        "and the interval cannot be trusted. Start every replication from the same state.",
        unreliable=True,
    )


def _outside(requests: list[str]) -> Finding:
    cause = (
        "the model takes random numbers that varred can neither see nor seed, from the operating "
        f"system (at {requests[0]}). That noise is not reduced"
        if requests
        else "varred found no cause. It may be a memory of earlier replications, as in a file or "
        "in compiled code, and then the interval cannot be trusted. Or it may be random numbers "
        "from compiled code or the clock. Such noise is not reduced"
    )
    return Finding(
        "outside-randomness",
        f"The same draws gave another result the second time: {cause}, and the seed cannot replay "
        "the run. Seed that source from a `seed` argument, or draw from `random` or NumPy.",
    )
