"""The first few calls of a model: how it wants to be called, and what it returns."""

from varred_core.probing.calling import open_declared
from varred_core.probing.interaction import with_rows_apart
from varred_core.probing.opened import Opened
from varred_core.probing.repeatability import with_repeatability
from varred_core.probing.simulations import open_simulation
from varred_core.problems.problem import Problem, is_vectorized
from varred_core.running.engine import Engine
from varred_core.sampling.declared import Calling
from varred_core.sampling.streams.simulation import Simulation


def open_model(problem: Problem, engine: Engine) -> Opened:
    return with_rows_apart(with_repeatability(_first_calls(problem, engine), engine), engine)


def _first_calls(problem: Problem, engine: Engine) -> Opened:
    if problem.inputs is not None:
        declared, batch = open_declared(problem, engine)
        return Opened(problem, declared, batch, declared.calling is Calling.BATCH)
    simulation = Simulation(problem.model, "The model", is_vectorized(problem.model))
    simulated, batch = open_simulation(problem, simulation, engine)
    return Opened(problem, simulated, batch, simulated.simulation.vectorized)
