"""The rotation itself: a product of a few reflections."""

import numpy as np
from scipy.linalg import blas

from varred_core import Array, ChangeOfVariables, Integrand, Points
from varred_rotation.directions import reshaped

_DENSE = 40  # up to this dimension, one product with Q itself is the faster for column-wise points
_COORDINATE_COST, _RESHAPING_COST = 3.0, 10.0  # nominal nanoseconds; the latter if not normal


class Rotated(ChangeOfVariables):
    """Sends the first coordinates along the given orthonormal (d, k) directions, up to sign."""

    def __init__(self, inner: Integrand, directions: Array) -> None:
        cost = _COORDINATE_COST * inner.dimension + _RESHAPING_COST * reshaped(inner)
        super().__init__(inner, cost=cost)
        self._reflectors, self._coupled = _householder(directions)
        self._matrix: Array | None = None
        if inner.dimension <= _DENSE:
            self._matrix = np.eye(inner.dimension) - self._reflectors @ self._coupled

    @property
    def leading_direction(self) -> Array:
        """(d,): where the first coordinate goes."""
        return self.turned(np.eye(1, self.dimension)).ravel()

    def transform(self, points: Points) -> tuple[Points, None]:
        return Points(normals=self.turned(fresh_normals(points))), None

    def turned(self, w: Array) -> Array:
        """It may overwrite `w`."""
        if self._matrix is not None and w.flags.f_contiguous:
            return np.matmul(w, self._matrix, out=Points.empty(len(w), self.dimension))
        along = w @ self._reflectors
        return np.asarray(blas.dgemm(-1, self._coupled.T, along.T, 1, w.T, overwrite_c=True).T)


def fresh_normals(points: Points) -> Array:
    """An array that may be overwritten, since the points keep their own."""
    return points.normals.copy("K") if points.given_as_normals else Points(points.uniforms).normals


def _householder(directions: Array) -> tuple[Array, Array]:
    """V and T' V', where Q = I - V T V' is a product of reflections with those leading columns."""
    packed, factors = np.linalg.qr(directions, mode="raw")
    reflectors = np.tril(packed.T, -1) + np.eye(*directions.shape)
    coupling = np.diag(factors)
    for j in range(1, len(factors)):
        coupling[:j, j] = -factors[j] * coupling[:j, :j] @ (reflectors[:, :j].T @ reflectors[:, j])
    return reflectors, (reflectors @ coupling).T
