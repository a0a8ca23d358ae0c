"""What several systems have in common: their targets, and auxiliaries that can serve all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from varred_core.arrays import Array
from varred_core.errors import ProblemError
from varred_core.models.integrand import Integrand
from varred_core.models.systems import DIFFERENCE, DifferenceOfMeans, Systems, name_in
from varred_core.models.variables import Variable
from varred_core.probing.declarations.variables import same_laws
from varred_core.probing.probed import Model


def contrast_of(models: Sequence[Model], contrasts: Array = DIFFERENCE) -> Integrand:
    """The one model itself, or these contrasts of several."""
    if len(models) == 1:
        return models[0]
    return Systems(models, [target_order(models[0], model) for model in models], contrasts)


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
    if ours[0] != theirs[0] and first.parser.has_threshold and second.parser.has_threshold:
        raise ProblemError(
            f"above= or below= applies to the first target, which is {ours[0]} in one system and "
            f"{theirs[0]} in another. Name the same one first in both with target=."
        )
    return [theirs.index(name) for name in ours]


def paired_variables(
    first: list[Variable], second: list[Variable], difference: Integrand, order: list[int]
) -> Iterator[Variable]:
    """Means and laws hold for each system alone. A stand-in needs its twin in the other one."""
    twins = {variable.names: variable for variable in second}
    for variable in first:
        given = difference if variable.is_input else None
        means = None
        twin = twins.get(variable.names)
        if twin and variable.laws and twin.laws and same_laws(variable.laws, twin.laws):
            if given is None and variable.given and twin.given and not twin.is_input:
                given = Systems([variable.given, twin.given], [sorted(order), order], DIFFERENCE)
            if variable.conditional_mean and twin.conditional_mean:
                means = DifferenceOfMeans(variable.conditional_mean, twin.conditional_mean, order)
        yield replace(variable, given=given, conditional_mean=means)
    for variable in second:
        yield Variable(
            name_in(1, variable.label),
            tuple(name_in(1, name) for name in variable.names),
            declared_mean=variable.mean,
        )
