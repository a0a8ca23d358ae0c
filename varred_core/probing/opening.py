"""The first few calls of a model: how it wants to be called, and what it returns."""

from varred_core.probing.interaction import with_rows_apart
from varred_core.probing.opened import Opened
from varred_core.probing.own_draws import open_with_own_draws
from varred_core.probing.repeatability import with_repeatability
from varred_core.probing.simulations import Tracer, open_simulation
from varred_core.problems.problem import Problem
from varred_core.running.engine import Engine
from varred_core.sampling.capture.memory import Memory


def open_model(problem: Problem, engine: Engine) -> Opened:
    memory = Memory(problem.model)
    first_calls = open_simulation if problem.inputs is None else open_with_own_draws
    opened = first_calls(problem, Tracer(engine, after_each=memory.changes))
    return with_rows_apart(with_repeatability(opened, engine, memory), engine)
