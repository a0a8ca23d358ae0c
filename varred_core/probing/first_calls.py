"""The first few calls of a model: how it wants to be called, and what it returns."""

from varred_core.probing.interaction import with_rows_apart
from varred_core.probing.own_draws import probe_with_own_draws
from varred_core.probing.probed import ProbedModel
from varred_core.probing.repeatability import with_repeatability
from varred_core.probing.simulations import Tracer, probe_simulation
from varred_core.problems.problem import Problem
from varred_core.running.engine import Engine
from varred_core.sampling.capture.memory import Memory


def probe_model(problem: Problem, engine: Engine) -> ProbedModel:
    memory = Memory(problem.model)
    first_calls = probe_simulation if problem.inputs is None else probe_with_own_draws
    probed = first_calls(problem, Tracer(engine, after_each=memory.changes))
    return with_rows_apart(with_repeatability(probed, engine, memory), engine)
