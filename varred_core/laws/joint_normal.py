"""The multivariate normal law."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import stats

from varred_core.arrays import Array
from varred_core.laws.inversion import fastest_inverse
from varred_core.laws.law import IndependentLaw, Law
from varred_core.laws.marginal import Classic
from varred_core.laws.points import Points


def principal_root(covariance: Array) -> Array:
    """A matrix A with A A' = covariance, whose columns come in order of importance."""
    variances, directions = np.linalg.eigh(covariance)
    directions *= np.where(directions.sum(axis=0) < 0, -1, 1)
    return np.asarray((directions * np.sqrt(variances.clip(0)))[:, ::-1])


class JointNormal(Law):
    """mean + A z. The `leading` elements depend on the first coordinates alone."""

    independent = False

    def __init__(self, mean: Array, covariance: Array, leading: Sequence[int] = ()) -> None:
        self.shape = mean.shape
        self.cost = len(mean) * (5 + len(mean) / 20)
        self._mean, self._covariance = mean, covariance
        self._order = list(dict.fromkeys([*leading, *range(len(mean))]))
        self._root = principal_root(covariance)
        if leading:
            triangle = np.linalg.qr(self._root[self._order].T).R
            self._root[self._order] = triangle.T * np.where(np.diag(triangle) < 0, -1, 1)

    def led_by(self, elements: Sequence[int]) -> "JointNormal":
        return JointNormal(self._mean, self._covariance, elements)

    def invert(self, points: Points) -> Array:
        return points.normals

    def sample(self, rng: np.random.Generator, rows: int) -> Array:
        return rng.standard_normal((rows, self.size))

    def place(self, draws: Array) -> Array:
        return np.asarray(draws @ self._root.T + self._mean)

    @property
    def draw_moments(self) -> tuple[Array, Array]:
        return np.zeros(self.size), np.ones(self.size)

    @property
    def mean(self) -> Array:
        return self._mean

    def log_density(self, values: Array) -> Array:
        law = stats.multivariate_normal(self._mean, self._covariance, allow_singular=True)
        return np.reshape(law.logpdf(values), len(values))

    def normal_scores(self, values: Array) -> Array:
        return np.asarray((values - self._mean) @ self._whitening)

    def element(self, index: int) -> IndependentLaw:
        group = np.arange(1), fastest_inverse(Classic(stats.norm))
        spread = np.sqrt(self._covariance[index, [index]])
        return IndependentLaw((), [group], self._mean[[index]], spread)

    def axes(self, index: int) -> tuple[int, ...]:
        return tuple(range(self._order.index(index) + 1))

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.pinv(self._root).T
