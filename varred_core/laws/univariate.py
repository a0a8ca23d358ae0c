"""How each univariate family of SciPy is drawn: by inversion where that is quick, else by `rvs`."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from varred_core.arrays import Array
from varred_core.laws.circular import CIRCLE_STARTS, wrapped
from varred_core.laws.composed import OWN_FORMULAS
from varred_core.laws.inversion import Inverse, fastest_inverse
from varred_core.laws.law import IndependentLaw, Law
from varred_core.laws.marginal import Classic, Marginal
from varred_core.laws.unsteered import Drawn

_MOST_TABLES = 256  # past this, building a table for each distinct shape costs more than it saves
_MOST_FITS = 64  # likewise, where a table must first be fitted to the density

Group = tuple[Array, Inverse]


def univariate_law(family: Any, shapes: list[Array], location: Array, scale: Array) -> Law:
    """The parameters are valid, and all have the input's shape."""
    standard, drawn = Classic(family), Drawn(family, shapes, location, scale)
    if standard.family in OWN_FORMULAS:
        return OWN_FORMULAS[standard.family](family, shapes, location, scale)
    if standard.overrides("rvs"):  # so its draws need not follow its quantiles
        angles = standard.family in CIRCLE_STARTS and _angles(family, *shapes, location, scale)
        return angles or drawn
    if not (standard.inverts_by_search and standard.overrides("_rvs")):
        return grouped(family, shapes, location, scale)
    columns = _columns_by_parameters(shapes, location.size)
    marginals = {key: _marginal(family, key) for key in columns}
    if len(columns) > _MOST_FITS or not all(map(Classic.is_invertible, marginals.values())):
        return drawn
    groups = _groups(columns, marginals.__getitem__)
    return IndependentLaw(location.shape, groups, 1.0 * location.ravel(), 1.0 * scale.ravel())


def grouped(
    family: Any, shapes: Sequence[Array], location: Any = 0.0, scale: Any = 1.0
) -> IndependentLaw:
    """Independent elements, of which those with equal shape parameters share a table."""
    location, scale, *shapes = np.broadcast_arrays(location, scale, *shapes)
    columns = _columns_by_parameters(shapes, location.size)
    if len(columns) > _MOST_TABLES or family.name == "bernoulli":
        whole = Classic(family, tuple(shape.ravel() for shape in shapes))
        groups = [(np.arange(location.size), fastest_inverse(whole))]
    else:
        groups = _groups(columns, lambda key: _marginal(family, key))
    return IndependentLaw(location.shape, groups, 1.0 * location.ravel(), 1.0 * scale.ravel())


def poisson_binomial(chances: Array, location: Array) -> IndependentLaw:
    """Its one shape parameter is a vector, on the last axis, so it is listed atom by atom."""
    location = np.broadcast_arrays(location, chances[..., 0])[0]
    trials = np.moveaxis(np.broadcast_to(chances, (*location.shape, chances.shape[-1])), -1, 0)

    def listed(key: tuple[float, ...]) -> Marginal:
        masses: Array = np.ones(1)
        for chance in key:
            masses = np.convolve(masses, [1 - chance, chance])
        return Classic(stats.rv_discrete(values=(np.arange(len(masses)), masses)))

    groups = _groups(_columns_by_parameters(list(trials), location.size), listed)
    return IndependentLaw(location.shape, groups, 1.0 * location.ravel(), np.ones(location.size))


def _angles(family: Any, *parameters: Array) -> IndependentLaw | None:
    shape, size = parameters[0].shape, parameters[0].size
    columns = _columns_by_parameters(parameters, size)
    if len(columns) > _MOST_FITS or not parameters[-1].all():
        return None
    fits = {key: fit for key in columns if (fit := wrapped(family, *key)) is not None}
    if len(fits) < len(columns):
        return None
    return IndependentLaw(shape, _groups(columns, fits.__getitem__), np.zeros(size), np.ones(size))


def _columns_by_parameters(parameters: Sequence[Array], size: int) -> dict[Any, list[int]]:
    flat = [parameter.ravel() for parameter in parameters]
    columns: dict[Any, list[int]] = {}
    for column in range(size):
        columns.setdefault(tuple(parameter[column] for parameter in flat), []).append(column)
    return columns


def _groups(columns: dict[Any, list[int]], marginal: Callable[[Any], Marginal]) -> list[Group]:
    return [(np.array(at), _inverse(marginal(key))) for key, at in columns.items()]


def _inverse(marginal: Marginal) -> Inverse:
    if isinstance(marginal, Classic) and marginal.family != "custom":
        return _kept_inverse(marginal)
    return fastest_inverse(marginal)


def _marginal(family: Any, shapes: tuple[Any, ...]) -> Classic:
    """SciPy's own are kept, since tables take time. A user's class may read state that changes."""
    marginal = Classic(family, shapes)
    return marginal if marginal.family == "custom" else _kept(marginal)


@lru_cache(maxsize=_MOST_FITS)
def _kept(marginal: Classic) -> Classic:
    return marginal


_kept_inverse = lru_cache(maxsize=_MOST_FITS)(fastest_inverse)
