"""What two systems have in common: their targets, and auxiliaries that can serve both."""

from collections.abc import Iterator
from dataclasses import replace

from varred_core.errors import ProblemError
from varred_core.models.difference import Difference, DifferenceOfMeans, second_name
from varred_core.models.integrand import Integrand
from varred_core.models.variables import Variable
from varred_core.probing.declarations.variables import same_laws
from varred_core.probing.probed import Model


def target_order(first: Model, second: Model) -> list[int]:
    """For each target of the first system, its place among those of the second."""
    ours, theirs = ([target.text for target in model.parser.targets] for model in (first, second))
    if len(ours) == len(theirs) == 1:
        return [0]
    if set(ours) != set(theirs):
        raise ProblemError(
            f"The first system's targets are {', '.join(ours)}, but the second's are "
            f"{', '.join(theirs)}. Choose the same ones in both with target=."
        )
    return [theirs.index(name) for name in ours]


def paired_variables(
    first: list[Variable], second: list[Variable], difference: Integrand, order: list[int]
) -> Iterator[Variable]:
    """Means and laws hold for each system alone. A stand-in needs its twin in the other one."""
    twins = {variable.names: variable for variable in second}
    for variable in first:
        given, means, twin = (
            difference if variable.is_input else None,
            None,
            twins.get(variable.names),
        )
        if twin and variable.laws and twin.laws and same_laws(variable.laws, twin.laws):
            if given is None and variable.given and twin.given and not twin.is_input:
                given = Difference(variable.given, twin.given, order)
            if variable.conditional_mean and twin.conditional_mean:
                means = DifferenceOfMeans(variable.conditional_mean, twin.conditional_mean, order)
        yield replace(variable, given=given, conditional_mean=means)
    for variable in second:
        yield Variable(
            second_name(variable.label),
            tuple(map(second_name, variable.names)),
            declared_mean=variable.mean,
        )
