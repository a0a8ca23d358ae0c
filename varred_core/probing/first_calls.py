"""The first few calls of a model: how it wants to be called, and what it returns."""

from varred_core.capture.memory import Memory
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.calling.own_draws import probe_with_own_draws
from varred_core.probing.calling.simulations import Tracer, probe_simulation
from varred_core.probing.independence.halves import with_rows_apart
from varred_core.probing.probed import ProbedModel
from varred_core.probing.repeatability.same_draws import with_repeatability
from varred_core.problems.problem import Problem


def probe_model(problem: Problem, evaluator: Evaluator) -> ProbedModel:
    memory = Memory(problem.model)
    first_calls = probe_simulation if problem.inputs is None else probe_with_own_draws
    probed = first_calls(problem, Tracer(evaluator, after_each=memory.changes))
    return with_rows_apart(with_repeatability(probed, evaluator, memory), evaluator)
