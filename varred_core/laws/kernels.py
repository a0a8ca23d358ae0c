"""A `gaussian_kde`: one of the data, plus normal noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import NotApplicable, ProblemError
from varred_core.laws.densities import Panels
from varred_core.laws.joint_normal import principal_root
from varred_core.laws.law import IndependentLaw, Law, NormalScores
from varred_core.laws.marginal import Fitted
from varred_core.laws.points import Points

_REACH = 12  # bandwidths; a kernel has 1e-33 of its mass beyond
_PANEL = 2  # bandwidths that one polynomial spans
_TERMS = 2**20  # of the sum over kernels, held in memory at once


def kernel_law(kde: Any) -> Law:
    return _marginal(kde, 0) if kde.d == 1 else JointKernels(kde)


def _marginal(kde: Any, index: int) -> IndependentLaw:
    """One variable, by its true quantile function, which is worked out in bandwidths."""
    data, bandwidth = kde.dataset[index], np.sqrt(kde.covariance[index, index])
    centre, order = kde.weights @ data, np.argsort(data)
    density = _Mixture((data[order] - centre) / bandwidth, kde.weights[order])
    near = np.unique(np.round(density.centres / _PANEL)) * _PANEL
    panels = Panels.fitted(
        density, np.unique(near[:, None] + np.arange(-_REACH, _REACH + 1, _PANEL))
    )
    if panels is None:
        raise ProblemError("The gaussian_kde's bandwidth is too small for its data. Widen it.")
    return IndependentLaw.single(Fitted(density, panels, (-np.inf, np.inf)), centre, bandwidth)


@dataclass(frozen=True)
class _Mixture:
    """The density of unit normals about sorted centres."""

    centres: Array
    weights: Array

    def __call__(self, x: Array) -> Array:
        density, order = np.empty(len(x)), np.argsort(x)
        step = max(_TERMS // len(self.centres), 1)
        for start in range(0, len(x), step):
            at = order[start : start + step]
            near = slice(*self.centres.searchsorted(x[at[[0, -1]]] + [-2 * _REACH, 2 * _REACH]))
            density[at] = (
                np.exp(-np.square(x[at, None] - self.centres[near]) / 2) @ self.weights[near]
            )
        return np.asarray(density / np.sqrt(2 * np.pi))


class JointKernels(NormalScores):
    """The first coordinate picks the datum, in order along the data's main direction."""

    def __init__(self, kde: Any) -> None:
        self.shape, self._kde = (kde.d,), kde
        self.cost = 60 + kde.d * (10 + kde.d / 20)
        self._root = principal_root(kde.covariance)
        order = np.argsort(self._root[:, 0] / np.diag(kde.covariance) @ kde.dataset)
        self._data, self._levels = kde.dataset.T[order], np.cumsum(kde.weights[order])[:-1]

    @property
    def dimension(self) -> int:
        return self.size + 1

    def axes(self, index: int) -> tuple[int, ...]:
        return tuple(range(self.dimension))

    def place(self, draws: Array) -> Array:
        picked = self._levels.searchsorted(Points(normals=draws[:, 0]).uniforms)
        return np.asarray(self._data[picked] + draws[:, 1:] @ self._root.T)

    @property
    def mean(self) -> Array:
        return np.asarray(self._kde.dataset @ self._kde.weights)

    def log_density(self, values: Array) -> Array:
        return np.asarray(self._kde.logpdf(values.T))

    def normal_scores(self, values: Array) -> Array:
        raise NotApplicable(
            "a value of a joint gaussian_kde does not tell which datum it came from"
        )

    def element(self, index: int) -> IndependentLaw:
        return _marginal(self._kde, index)
