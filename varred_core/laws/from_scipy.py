"""Recognise a SciPy distribution or a constant, and say what is wrong with anything else."""

import math
import numbers
from typing import Any

import numpy as np
from scipy import stats

from varred_core import limits
from varred_core.arrays import Array
from varred_core.errors import ProblemError
from varred_core.laws.dirichlet import Dirichlet
from varred_core.laws.inversion import fastest_inverse
from varred_core.laws.joint_normal import JointNormal, JointStudent
from varred_core.laws.kernels import kernel_law
from varred_core.laws.law import IndependentLaw, Law
from varred_core.laws.marginal import Modern
from varred_core.laws.univariate import grouped, poisson_binomial, univariate_law
from varred_core.laws.unsteered import Constant

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
_JOINT = "multivariate_normal", "multivariate_t", "dirichlet"
_ROUNDING = 1e-6  # of a correlation that was computed in single precision


def law_of(distribution: Any, role: str = "The distribution") -> Law:
    """The `Law` of a SciPy distribution. `role` opens the error message if it is not one."""
    if isinstance(law := _recognised(distribution, role), Constant):
        raise ProblemError(f"{role} is a constant, but must be a distribution with some spread.")
    return law


def input_law(given: Any, role: str) -> Law:
    """The `Law` of a declared input, which may also be a constant."""
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    if isinstance(given, numbers.Real | np.bool_):
        if math.isnan(given):
            raise ProblemError(f"{role} is NaN. Give a number or a SciPy distribution.")
        return Constant(np.asarray(given if np.asarray(given).dtype != object else float(given)))
    if isinstance(given, list | tuple | range) or hasattr(given, "__array__"):
        raise ProblemError(
            f"{role} is a bare {type(given).__name__}, which could be data or a constant.\n"
            "  For a constant, give it a zero scale: stats.norm(values, 0)\n"
            "  To draw from data, smoothed: stats.gaussian_kde(data)\n"
            "  To resample data: values, counts = np.unique(data, return_counts=True), and then "
            "stats.rv_discrete(values=(values, counts / counts.sum()))"
        )
    return _recognised(given, role)


def _recognised(distribution: Any, role: str) -> Law:
    kind = type(distribution).__name__
    if isinstance(distribution, _FAMILIES):
        return _classic(_self_contained(distribution, role), {}, role)
    if isinstance(getattr(distribution, "dist", None), _FAMILIES):
        return _classic(distribution.dist, _parameters(distribution), role)
    if isinstance(distribution, stats.gaussian_kde):
        return kernel_law(distribution)
    if kind.removesuffix("_frozen") in _JOINT:
        return _joint(distribution, kind.removesuffix("_frozen"), role)
    if (name := kind.removesuffix("_gen")) in _JOINT:
        raise ProblemError(f"{role} is not frozen. Call it with its parameters: stats.{name}(...).")
    if hasattr(distribution, "icdf"):
        if isinstance(distribution, type):
            name = distribution.__name__
            raise ProblemError(f"{role} is the class {name}. Call it: {name}(...).")
        return _modern(distribution, role)
    raise ProblemError(
        f"{role} is a {kind}, but must be a univariate SciPy distribution such as "
        f"stats.norm(0, 1), or one of {', '.join(_JOINT)} and gaussian_kde."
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
    location, scale, *shapes = map(np.asarray, given)
    vector_shape = isinstance(family, type(stats.poisson_binom))
    if not _allowed(family, shapes, location, scale, vector_shape=vector_shape):
        raise ProblemError(f"{role} has parameters that stats.{family.name} does not allow.")
    if isinstance(family, stats.rv_discrete) and not hasattr(family, "xk") and (location % 1).any():
        raise ProblemError(
            f"{role} has a loc that is not a whole number. SciPy's `rvs` drops the fraction, but "
            "its `mean` and `ppf` keep it. Give a whole loc, and add the fraction in the model."
        )
    if vector_shape:
        _require_size(np.broadcast(location, shapes[0][..., 0]).size, role)
        return poisson_binomial(shapes[0], location)
    location, scale, *shapes = np.broadcast_arrays(location, scale, *shapes)
    _require_size(location.size, role)
    if not scale.any():
        return Constant(1.0 * location)
    return univariate_law(family, shapes, location, scale)


def _allowed(
    family: Any, shapes: list[Array], location: Array, scale: Array, *, vector_shape: bool
) -> bool:
    try:
        if not (np.isfinite(location + scale).all() and (scale >= 0).all()):
            return False
        if vector_shape:
            return bool(shapes[0].shape[-1] and (np.abs(shapes[0] - 0.5) <= 0.5).all())
        return not (shapes and np.isnan(location + scale + family.support(*shapes)[0]).any())
    except (TypeError, ValueError, IndexError):  # not numbers, or arrays that do not broadcast
        return False


def _modern(distribution: Any, role: str) -> Law:
    if isinstance(distribution, stats.Normal):
        if np.isnan(distribution.sigma).any():
            raise ProblemError(
                f"{role} has parameters that stats.Normal does not allow, and has turned into NaN. "
                "For a sigma of zero, write stats.norm(mu, sigma)."
            )
        return _classic(stats.norm, {"loc": distribution.mu, "scale": distribution.sigma}, role)
    lowest = np.asarray(distribution.support()[0])
    _require_size(lowest.size, role)
    if np.isnan(lowest).any():
        raise ProblemError(f"{role} has parameters that its family does not allow.")
    group = np.arange(lowest.size), fastest_inverse(Modern(distribution, lowest.shape))
    return IndependentLaw(lowest.shape, [group], np.zeros(lowest.size), np.ones(lowest.size))


def _joint(frozen: Any, name: str, role: str) -> Law:
    if name == "dirichlet":
        alpha = _finite(frozen.alpha, role)
        return Dirichlet(alpha) if len(alpha) > 1 else Constant(np.ones(1))
    student = name == "multivariate_t"
    centre = _finite(frozen.loc if student else frozen.mean, role)
    matrix = _finite(frozen.shape if student else frozen.cov, role)
    _require_symmetric(matrix, role)
    if not matrix.any():
        return Constant(centre)
    if not student:
        return JointNormal(centre, matrix)
    steps = grouped(stats.t, [frozen.df + np.arange(len(centre))])
    return JointStudent(centre, matrix, frozen.df, steps)


def _finite(parameter: Any, role: str) -> Array:
    if not np.isfinite(parameter).all():
        raise ProblemError(f"{role} has parameters that are NaN or infinite.")
    return np.asarray(parameter, float)


def _require_symmetric(matrix: Array, role: str) -> None:
    """SciPy's density reads one triangle, and its `rvs` the whole matrix."""
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    is_off = np.abs(matrix - matrix.T) > _ROUNDING * np.outer(deviations, deviations)
    if is_off.any():
        row, column = np.argwhere(is_off)[0]
        raise ProblemError(
            f"{role} has a matrix that is not symmetric: [{row}, {column}] is "
            f"{matrix[row, column]:g}, but [{column}, {row}] is {matrix[column, row]:g}. "
            "Make them equal."
        )


def _require_size(size: int, role: str) -> None:
    if not size:
        raise ProblemError(f"{role} has empty parameter arrays. Give it at least one element.")
    require_dimension(size)


def require_dimension(dimension: int) -> None:
    remedy = "Draw them inside a simulate(rng) instead."
    limits.require_within(dimension, limits.DIMENSION, "input values", remedy)
