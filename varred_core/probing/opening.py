"""The first few calls of a model: how it wants to be called, and what it returns."""

from varred_core.probing.calling import open_declared
from varred_core.probing.simulations import open_simulation
from varred_core.problems.problem import Problem, is_vectorized
from varred_core.running.engine import Engine
from varred_core.sampling.declared import DeclaredModel
from varred_core.sampling.integrand import Batch
from varred_core.sampling.simulated import SimulatedModel
from varred_core.sampling.streams.simulation import Simulation

Model = DeclaredModel | SimulatedModel


def open_model(problem: Problem, engine: Engine) -> tuple[Model, Batch]:
    """The problem as an integrand, and the independent rows that finding it out gave."""
    if problem.inputs is not None:
        return open_declared(problem, engine)
    return open_simulation(
        problem, Simulation(problem.model, "The model", is_vectorized(problem.model)), engine
    )
