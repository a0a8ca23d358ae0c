"""The first few calls of a model: how it wants to be called, and what it returns."""

from collections.abc import Callable, Sequence
from functools import partial

from varred_core.capture.lineages import Tangled
from varred_core.capture.memory import Memory
from varred_core.capture.seeds import Seeds
from varred_core.errors import ModelError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.calling.counts import keys_counted_by, with_keys
from varred_core.probing.calling.own_draws import probe_with_own_draws
from varred_core.probing.calling.simulations import MOST_RUNS, Tracer, probe_simulation
from varred_core.probing.independence.halves import with_rows_apart
from varred_core.probing.probed import ProbedModel
from varred_core.probing.repeatability.same_draws import with_repeatability
from varred_core.problems.failure_policy import STOP
from varred_core.problems.problem import Problem, made_elsewhere

_MOST_TRIES = 20  # if half of all runs fail, so many tries all do once in a million calls


def probe_models(
    problems: Sequence[Problem], evaluator: Evaluator, *, tangled: bool = False
) -> list[ProbedModel]:
    """Each system's first calls. Counts get a target for every key that any system shows."""
    models = [probe_model(problem, evaluator, tangled=tangled) for problem in problems]
    keys = tuple(key for probed in models for key in keys_counted_by(probed, evaluator))
    return [
        with_keys(probed, keys, partial(probe_model, evaluator=evaluator, tangled=tangled))
        for probed in models
    ]


def probe_model(
    problem: Problem,
    evaluator: Evaluator,
    *,
    tangled: bool = False,
    runs: int = MOST_RUNS,
    is_known: bool = False,
) -> ProbedModel:
    """If it is `tangled`, or proves to be, the generators that it seeds are not steered.

    `runs` is the most to trace. A model that `is_known`, with other parameters, is only traced.
    """
    probe = partial(_probe, problem, evaluator, runs, is_known)
    try:
        return probe(Seeds(problem.vary_seeds, tangled=tangled))
    except Tangled:
        return probe(Seeds(problem.vary_seeds, tangled=True))


def _probe(
    problem: Problem, evaluator: Evaluator, runs: int, is_known: bool, seeds: Seeds
) -> ProbedModel:
    if problem.model is made_elsewhere:
        made_elsewhere()
    memory = Memory(problem.model)
    first_calls = probe_simulation if problem.inputs is None else probe_with_own_draws
    tracer = Tracer(evaluator, after_each=memory.changes, most_runs=runs)
    probed = _until_one_succeeds(partial(first_calls, problem, tracer, seeds), problem, evaluator)
    if is_known or problem.size:
        return probed
    return with_rows_apart(with_repeatability(probed, evaluator, memory), evaluator)


def _until_one_succeeds(
    first_calls: Callable[[], ProbedModel], problem: Problem, evaluator: Evaluator
) -> ProbedModel:
    """Only a success shows how a model is called and what it returns. Each try has new draws."""
    for _ in range(0 if problem.on_failure == STOP else _MOST_TRIES - 1):
        try:
            return first_calls()
        except ModelError:
            if not evaluator.budget.grant_pilot(1):
                raise
    return first_calls()
