"""Laws that no design can steer: constants, and those that can be drawn but not inverted."""

from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import NotApplicable
from varred_core.laws.inversion import Inverse
from varred_core.laws.law import IndependentLaw, Law
from varred_core.laws.marginal import Classic
from varred_core.laws.points import Points

_CALL_COST = 2e5  # nominal nanoseconds to seed a generator and call `rvs`


class Constant(Law):
    follows_points = False
    cost = 1.0

    def __init__(self, value: Array) -> None:
        self.shape, self._value = value.shape, value.ravel()

    @property
    def dimension(self) -> int:
        return 0

    def axes(self, index: int) -> tuple[int, ...]:
        return ()

    def invert(self, points: Points) -> Array:
        return np.empty((len(points), 0))

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        return np.empty((rows, 0))

    def place(self, draws: Array) -> Array:
        return np.tile(self._value, (len(draws), 1))

    @property
    def draw_moments(self) -> tuple[Array, Array]:
        return np.empty(0), np.empty(0)

    @property
    def mean(self) -> Array:
        return self._value.astype(float)

    def log_density(self, values: Array) -> Array:
        raise NotApplicable("a constant has no density")

    def normal_scores(self, values: Array) -> Array:
        raise NotApplicable("a constant has no coordinates")

    def element(self, index: int) -> IndependentLaw:
        raise NotApplicable("a constant has no distribution")


class Drawn(Law):
    """A law that is drawn by `rvs`. Under a design, each point seeds the draw of its own row.

    So a row still depends on its point alone, and is an exact draw under any design or tilt.
    """

    follows_points = False
    independent = False  # every coordinate of a point changes every element
    inversion_cost = _CALL_COST

    def __init__(self, family: Any, shapes: list[Array], location: Array, scale: Array) -> None:
        self.shape, self.cost = location.shape, 100.0 * location.size
        self._family, self._shapes = family, [shape.ravel() for shape in shapes]
        self._location, self._scale = location.ravel(), scale.ravel()
        standard = Classic(family)
        self.discrete, self.family = standard.discrete, standard.family
        self._placement = {"loc": self._location} | (
            {} if self.discrete else {"scale": self._scale}
        )

    def axes(self, index: int) -> tuple[int, ...]:
        return tuple(range(self.dimension))

    def invert(self, points: Points) -> Array:
        seeds = np.ascontiguousarray(points.uniforms, float).view(np.uint32)
        return np.concatenate([self.sample(np.random.default_rng(seed), 1) for seed in seeds])

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        size = rows, self.size
        given = {name: _collapsed(array) for name, array in self._placement.items()}
        draws = self._family.rvs(
            *map(_collapsed, self._shapes), **given, size=size, random_state=rng
        )
        return np.asarray(draws, float)

    def place(self, draws: Array) -> Array:
        return draws.astype(np.int64) if self.discrete else draws.copy()

    @property
    def draw_moments(self) -> tuple[Array, Array]:
        return np.full(self.size, np.nan), np.full(self.size, np.nan)

    @property
    def mean(self) -> Array:
        return np.concatenate([self.element(index).mean for index in range(self.size)])

    def log_density(self, values: Array) -> Array:
        density = self._family.logpmf if self.discrete else self._family.logpdf
        return np.asarray(density(values, *self._shapes, **self._placement).sum(axis=1))

    def normal_scores(self, values: Array) -> Array:
        raise NotApplicable(f"the {self._family.name} law has no usable quantile function")

    def element(self, index: int) -> IndependentLaw:
        marginal = Classic(self._family, tuple(shape[index] for shape in self._shapes))
        group = np.arange(1), Inverse(marginal)
        return IndependentLaw((), [group], self._location[[index]], self._scale[[index]])


def _collapsed(parameter: Array) -> Any:
    """A number if all elements share it, since a user's own `_rvs` may not take arrays."""
    return parameter[0] if (parameter == parameter[0]).all() else parameter
