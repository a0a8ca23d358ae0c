"""Recognise a SciPy distribution, and say what is wrong with anything else."""

import math
from typing import Any

import numpy as np
from scipy import stats

from varred_core import limits
from varred_core.arrays import Array
from varred_core.errors import ProblemError
from varred_core.laws.inversion import Inverse, fastest_inverse
from varred_core.laws.joint_normal import JointNormal
from varred_core.laws.law import IndependentLaw, Law
from varred_core.laws.marginal import Classic, Modern

_MOST_TABLES = 256  # past this, building a table for each distinct shape costs more than it saves
_FAMILIES = (stats.rv_continuous, stats.rv_discrete)


def law_of(distribution: Any, role: str = "The distribution") -> Law:
    """The `Law` of a SciPy distribution. `role` opens the error message if it is not one."""
    if isinstance(distribution, _FAMILIES):
        return _classic(_self_contained(distribution, role), {}, role)
    if isinstance(getattr(distribution, "dist", None), _FAMILIES):
        return _classic(distribution.dist, _parameters(distribution), role)
    if type(distribution).__name__ == "multivariate_normal_frozen":
        return JointNormal(np.asarray(distribution.mean), np.asarray(distribution.cov))
    if hasattr(distribution, "icdf"):
        if isinstance(distribution, type):
            name = distribution.__name__
            raise ProblemError(f"{role} is the class {name}. Call it: {name}(...).")
        return _modern(distribution, role)
    raise ProblemError(
        f"{role} is a {type(distribution).__name__}, but must be a univariate SciPy distribution "
        "such as stats.norm(0, 1), or a stats.multivariate_normal(mean, cov)."
    )


def _self_contained(family: Any, role: str) -> Any:
    """Histograms, listed values and users' own subclasses need no freezing."""
    if family.numargs or family is getattr(stats, str(family.name), None):
        example = f"stats.{family.name}({family.shapes or ''})"
        raise ProblemError(f"{role} is not frozen. Call it with its parameters: {example}.")
    return family


def _parameters(frozen: Any) -> dict[str, Any]:
    shapes = frozen.dist.shapes.replace(",", " ").split() if frozen.dist.numargs else []
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    return {name: given[name] for name in [*shapes, "loc", "scale"] if name in given}


def _classic(family: Any, parameters: dict[str, Any], role: str) -> Law:
    given = parameters.pop("loc", 0.0), parameters.pop("scale", 1.0), *parameters.values()
    arrays = np.broadcast_arrays(*map(np.asarray, given))
    shape = _checked_shape(arrays[0].shape, role)
    location, scale, *shapes = (array.ravel() for array in arrays)
    valid = np.isfinite(location).all() and np.isfinite(scale).all() and (scale > 0).all()
    if not valid or (shapes and np.isnan(family.support(*shapes)).any()):
        raise ProblemError(f"{role} has parameters that stats.{family.name} does not allow.")
    return IndependentLaw(shape, _groups(family, shapes, len(scale)), 1.0 * location, 1.0 * scale)


def _groups(family: Any, shapes: list[Array], width: int) -> list[tuple[Array, Inverse]]:
    columns: dict[tuple[Any, ...], list[int]] = {}
    for column in range(width):
        columns.setdefault(tuple(shape[column] for shape in shapes), []).append(column)
    if len(columns) > _MOST_TABLES or family.name == "bernoulli":
        return [(np.arange(width), fastest_inverse(Classic(family, tuple(shapes))))]
    return [(np.array(at), fastest_inverse(Classic(family, key))) for key, at in columns.items()]


def _modern(distribution: Any, role: str) -> Law:
    if isinstance(distribution, stats.Normal):
        return _classic(stats.norm, {"loc": distribution.mu, "scale": distribution.sigma}, role)
    median = np.asarray(distribution.icdf(0.5))
    shape = _checked_shape(median.shape, role)
    if np.isnan(median).any():
        raise ProblemError(f"{role} has parameters that its family does not allow.")
    group = np.arange(median.size), fastest_inverse(Modern(distribution, shape))
    return IndependentLaw(shape, [group], np.zeros(median.size), np.ones(median.size))


def _checked_shape(shape: tuple[int, ...], role: str) -> tuple[int, ...]:
    if not math.prod(shape):
        raise ProblemError(f"{role} has empty parameter arrays. Give it at least one element.")
    require_dimension(math.prod(shape))
    return shape


def require_dimension(dimension: int) -> None:
    remedy = "Draw them inside a simulate(rng) instead."
    limits.require_within(dimension, limits.DIMENSION, "input values", remedy)
