"""The multivariate normal and Student laws: a spherical vector, stretched by a matrix root."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array
from varred_core.errors import NotApplicable
from varred_core.laws.law import IndependentLaw, Law, NormalScores
from varred_core.laws.marginal import Classic
from varred_core.laws.points import Points

_ROUNDING = 4 * np.finfo(float).eps  # per element, of the eigenvalues of a correlation matrix
_OFF_SUPPORT = 1e-6  # in deviations: a value this far from a singular law's plane is not on it


def principal_root(covariance: Array) -> Array:
    """A matrix A with A A' = covariance, whose columns come in order of importance.

    The correlations are what is factored, so the elements' units do not matter.
    """
    deviations = np.sqrt(np.diag(covariance).clip(0))
    units = np.where(deviations > 0, deviations, 1.0)
    variances, directions = np.linalg.eigh(covariance / units / units[:, None])
    variances[variances < _ROUNDING * len(variances) * variances.max(initial=0)] = 0
    directions *= np.where(directions.sum(axis=0) < 0, -1, 1)
    return np.asarray(deviations[:, None] * (directions * np.sqrt(variances))[:, ::-1])


def triangular_root(root: Array, order: Sequence[int]) -> Array:
    """A root of the same matrix, in which the k-th element of `order` uses k columns only."""
    triangle, rotated = np.linalg.qr(root[list(order)].T).R, np.empty_like(root)
    rotated[list(order)] = triangle.T * np.where(np.diag(triangle) < 0, -1, 1)
    return rotated


class _Elliptical(Law):
    """centre + A y, where y is spherical and A A' is the given matrix."""

    independent = False

    def __init__(self, centre: Array, matrix: Array) -> None:
        self.shape = centre.shape
        self.cost = len(centre) * (5 + len(centre) / 20)
        self._centre, self._scales = centre, np.sqrt(np.diag(matrix).clip(0))
        self._root = self._principal = principal_root(matrix)
        self._rank = int(self._root.any(axis=0).sum())
        self._order: list[int] | None = None

    def led_by(self, elements: Sequence[int]) -> Self:
        led = copy.copy(self)
        vars(led).pop("_whitening", None)
        led._order = list(dict.fromkeys([*elements, *range(self.size)]))
        led._root = triangular_root(self._principal, led._order)
        return led

    def axes(self, index: int) -> tuple[int, ...]:
        return tuple(range(self.size if self._order is None else self._order.index(index) + 1))

    def _stretched(self, spherical: Array) -> Array:
        return np.asarray(spherical @ self._root.T + self._centre)

    def _spherical(self, values: Array) -> Array:
        spherical: Array = (values - self._centre) @ self._whitening
        if self._rank < self.size:
            allowed = _OFF_SUPPORT * self._scales + 8 * np.spacing(np.abs(values))
            if (np.abs(self._stretched(spherical) - values) > allowed).any():
                raise NotApplicable("a singular joint law has no density off its own plane")
        return spherical

    @cached_property
    def _whitening(self) -> Array:
        units = np.where(self._scales > 0, self._scales, 1.0)[:, None]
        return np.asarray(np.linalg.pinv(self._root / units, rcond=1e-10).T / units)

    @cached_property
    def _log_volume(self) -> float:
        """The logarithm of the factor by which the root stretches volumes of its own rank."""
        if self._rank == self.size:
            unit_free = np.linalg.slogdet(self._principal / self._scales[:, None]).logabsdet
            return float(unit_free + np.log(self._scales).sum())
        rows = self._principal[np.argsort(-self._scales), : self._rank]
        return float(np.log(np.abs(np.diag(np.linalg.qr(rows).R))).sum())


class JointNormal(_Elliptical, NormalScores):
    def place(self, draws: Array) -> Array:
        return self._stretched(draws)

    @property
    def mean(self) -> Array:
        return self._centre

    def log_density(self, values: Array) -> Array:
        squares = np.square(self._spherical(values)).sum(axis=1)
        return np.asarray(-(squares + self._rank * np.log(2 * np.pi)) / 2 - self._log_volume)

    def normal_scores(self, values: Array) -> Array:
        return self._spherical(values)

    def element(self, index: int) -> IndependentLaw:
        return IndependentLaw.single(Classic(stats.norm), self._centre[index], self._scales[index])


class JointStudent(_Elliptical):
    """Given those before it, y_j is t(df + j) times sqrt((df + sum of their squares) / (df + j)).

    `steps` is the law of those independent t variables, j counting from 0.
    """

    def __init__(self, centre: Array, matrix: Array, df: float, steps: IndependentLaw) -> None:
        super().__init__(centre, matrix)
        self._df, self._steps, self._dfs = df, steps, df + np.arange(len(centre))
        self.cost += steps.cost + 10 * self.size

    def invert(self, points: Points) -> Array:
        return self._steps.invert(points)

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        return self._steps.sample(rng, rows)

    def place(self, draws: Array) -> Array:
        growth = np.ones(draws.shape)
        growth[:, 1:] += np.square(draws[:, :-1]) / self._dfs[:-1]
        return self._stretched(draws * np.sqrt(growth.cumprod(axis=1) * self._df / self._dfs))

    @property
    def draw_moments(self) -> tuple[Array, Array]:
        return self._steps.draw_moments

    @property
    def mean(self) -> Array:
        return self._centre if self._df > 1 else np.full(self.size, np.nan)

    def log_density(self, values: Array) -> Array:
        squares, df, rank = np.square(self._spherical(values)).sum(axis=1), self._df, self._rank
        constant = special.gammaln((df + rank) / 2) - special.gammaln(df / 2)
        constant -= rank / 2 * np.log(df * np.pi) + self._log_volume
        return np.asarray(constant - (df + rank) / 2 * np.log1p(squares / df))

    def normal_scores(self, values: Array) -> Array:
        spherical = self._spherical(values)
        earlier = np.zeros(spherical.shape)
        earlier[:, 1:] = np.square(spherical[:, :-1]).cumsum(axis=1)
        return self._steps.normal_scores(spherical / np.sqrt((self._df + earlier) / self._dfs))

    def element(self, index: int) -> IndependentLaw:
        marginal = Classic(stats.t, (self._df,))
        return IndependentLaw.single(marginal, self._centre[index], self._scales[index])
