"""A model that was probed, with other numbers for its parameters."""

from dataclasses import replace
from functools import partial

from varred_core.models.declared import DeclaredModel
from varred_core.models.integrand import Integrand
from varred_core.models.simulated import SimulatedModel
from varred_core.problems.problem import Problem


def variant_of(model: Integrand, problem: Problem) -> Integrand:
    """It is called and steered as `model` is, whose problem sets parameters of the same names."""
    inputs = problem.inputs or {}
    keywords = {name: value for name, value in problem.parameters.items() if name not in inputs}
    if isinstance(model, SimulatedModel):
        return model.with_simulation(replace(model.simulation, keywords=keywords))
    assert isinstance(model, DeclaredModel)
    constants = {name: value for name, value in problem.parameters.items() if name in inputs}
    return DeclaredModel(
        partial(model.model, **keywords),
        model.inputs.with_constants(constants),
        model.parser,
        model.calling,
        model.simulation and replace(model.simulation, keywords=keywords),
    )
