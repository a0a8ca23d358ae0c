"""The law of one input: a number or an array, with independent or dependent elements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from varred_core.arrays import Array, empty_rows
from varred_core.errors import NotApplicable
from varred_core.laws.inversion import Inverse, fastest_inverse
from varred_core.laws.marginal import Element, Marginal
from varred_core.laws.points import Points


class Law(ABC):
    """Values come in two steps: `invert` gives independent standard draws, `place` the values.

    Points and draws have shape (n, dimension). Values have shape (n, size), the input's own
    `shape` being flattened.
    """

    shape: tuple[int, ...]
    discrete: bool = False
    independent: bool = True
    follows_points: bool = True
    """False if the place of a point says nothing about the values that it gives."""
    cost: float  # nominal nanoseconds per row
    inversion_cost: float = 0.0  # what `invert` costs beyond that

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        """How many coordinates of the unit cube it takes."""
        return self.size

    @abstractmethod
    def invert(self, points: Points) -> Array:
        """Standard draws, each an increasing function of its coordinate."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        """Independent standard draws, by the fastest route."""

    @abstractmethod
    def place(self, draws: Array) -> Array:
        """The values that standard draws stand for, in a new array."""

    @property
    @abstractmethod
    def draw_moments(self) -> tuple[Array, Array]:
        """The (dimension,) means and variances of the standard draws."""

    @property
    @abstractmethod
    def mean(self) -> Array:
        """The (size,) means of the values."""

    @abstractmethod
    def log_density(self, values: Array) -> Array:
        """The (n,) log density, or log mass, of each row."""

    @abstractmethod
    def normal_scores(self, values: Array) -> Array:
        """Normal scores of the points that give these values."""

    @abstractmethod
    def element(self, index: int) -> "IndependentLaw":
        """The marginal law of one element."""

    def axes(self, index: int) -> tuple[int, ...]:
        """The coordinates that determine one element."""
        return (index,)

    def led_by(self, elements: Sequence[int]) -> "Law":
        """The same law, with these elements on as few coordinates as its form allows."""
        return self


class NormalScores(Law):
    """A law whose standard draws are the normal scores of its points."""

    independent = False

    def invert(self, points: Points) -> Array:
        return points.normals

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        return rng.standard_normal((rows, self.dimension))

    @property
    def draw_moments(self) -> tuple[Array, Array]:
        return np.zeros(self.dimension), np.ones(self.dimension)


class IndependentLaw(Law):
    """location + scale * draw, where columns with equal shape parameters share an inverse."""

    def __init__(
        self,
        shape: tuple[int, ...],
        groups: Sequence[tuple[Array, Inverse]],
        location: Array,
        scale: Array,
    ) -> None:
        self.shape, self.location, self.scale = shape, location, scale
        self._groups = groups
        self.discrete = groups[0][1].marginal.discrete
        self.family = groups[0][1].marginal.family
        self.cost = sum(len(columns) * inverse.cost for columns, inverse in groups)
        atoms = getattr(getattr(groups[0][1].marginal, "generator", None), "xk", 0)
        self._integer = self.discrete and not (np.any(atoms % 1) or np.any(location % 1))
        # Multiplying by a number is faster than broadcasting a row of equal ones.
        self._factor = scale[0] if (scale == scale[0]).all() else scale
        self._offset = location[0] if (location == location[0]).all() else location
        self._shifted = bool(location.any())

    @classmethod
    def single(cls, marginal: Marginal, location: float = 0.0, scale: float = 1.0) -> Self:
        """The law of one number."""
        group = np.arange(1), fastest_inverse(marginal)
        return cls((), [group], np.array([location]), np.array([scale]))

    def invert(self, points: Points) -> Array:
        return self._by_group(len(points), lambda at, inverse: inverse(points[:, at]))

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        widths = np.empty(self.size)
        return self._by_group(rows, lambda at, inverse: inverse.sample(rng, rows, len(widths[at])))

    def place(self, draws: Array) -> Array:
        if self._integer and not self._shifted:
            return draws.astype(np.int64)
        values: Array = draws * self._factor
        if self._shifted:
            values += self._offset
        return values.astype(np.int64) if self._integer else values

    @cached_property
    def draw_moments(self) -> tuple[Array, Array]:
        means, variances = np.empty(self.size), np.empty(self.size)
        with np.errstate(all="ignore"):
            for columns, inverse in self._groups:
                means[columns], variances[columns] = inverse.marginal.moments()
        return means, variances

    @property
    def mean(self) -> Array:
        return np.asarray(self.location + self.scale * self.draw_moments[0])

    def cdf(self, values: Array) -> Array:
        return self._call("cdf", values)

    def quantile(self, levels: Array) -> Array:
        """Exact quantiles, by the distribution's own function."""
        draws = self._by_group(len(levels), lambda at, inv: inv.marginal.call("ppf", levels[:, at]))
        return np.asarray(self.location + self.scale * draws)

    def log_density(self, values: Array) -> Array:
        if not self.scale.all():
            raise NotApplicable("an input with constant elements has no density")
        return np.asarray(self._call("logpdf", values).sum(axis=1) - np.log(self.scale).sum())

    def normal_scores(self, values: Array) -> Array:
        below, above = self.cdf(values), self._call("sf", values)
        if self.discrete:  # aim at the middle of the atom
            half = np.exp(self._call("logpdf", values)) / 2
            below, above = below - half, above + half
        scores = special.ndtri(np.minimum(below, above).clip(1e-300))
        return np.asarray(np.where(below < above, scores, -scores))

    def element(self, index: int) -> "IndependentLaw":
        inverse = next(inverse for columns, inverse in self._groups if index in columns)
        if inverse.marginal.has_array_parameters:
            inverse = fastest_inverse(Element(inverse.marginal, index, self.size))
        at = slice(index, index + 1)
        return IndependentLaw((), [(np.arange(1), inverse)], self.location[at], self.scale[at])

    def repeated(self, shape: tuple[int, ...]) -> "IndependentLaw":
        """Independent copies of a scalar law."""
        size, inverse = math.prod(shape), self._groups[0][1]
        location, scale = np.repeat(self.location, size), np.repeat(self.scale, size)
        return IndependentLaw(shape, [(np.arange(size), inverse)], location, scale)

    def partition(self, count: int) -> tuple[Array, Array]:
        """Cut a scalar law into at most `count` strata: their inner edges, and the cdf there.

        A stratum includes its upper edge. Atoms get a stratum each while there is room, and the
        far tail is lumped into the last one.
        """
        for parts in (1024, count) if self.discrete else (count,):
            edges = np.unique(self.quantile(np.arange(1, parts)[:, None] / parts))
            levels = self.cdf(edges[:, None])[:, 0]
            inner = levels < 1 - 1e-9
            if inner.sum() < count:
                break
        return edges[inner], levels[inner]

    def _call(self, function: str, values: Array) -> Array:
        with np.errstate(all="ignore"):
            draws = (values - self.location) / self.scale
            return self._by_group(
                len(values), lambda at, inverse: inverse.marginal.call(function, draws[:, at])
            )

    def _by_group(self, rows: int, compute: Callable[[Array | slice, Inverse], Array]) -> Array:
        if len(self._groups) == 1:
            return compute(slice(None), self._groups[0][1])
        result = empty_rows(rows, self.size)
        for columns, inverse in self._groups:
            at = slice(columns[0], columns[0] + 1) if len(columns) == 1 else columns
            result[:, at] = compute(at, inverse)
        return result
