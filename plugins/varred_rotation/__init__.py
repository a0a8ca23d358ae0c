"""Rotation: turn the normal scores so that the directions that matter come first.

    z = Q w,   Q orthogonal, so z is standard normal whenever w is

The law is unchanged, so alone it gains nothing; but Sobol' points are far more even in their first
coordinates. The first columns of Q are the leading eigenvectors of E[grad f grad f'], from finite
differences. A jump has no gradient, so where a regression of f on z finds a slope that the
gradients lack, that direction is added. Q is a product of a few reflections, which leave the other
coordinates nearly as they were: the design still removes each input's own effect, and a row costs
O(d). It gives a black box what a Brownian bridge or principal components give an expert. Imai and
Tan (2006); Liu and Owen (2023).
"""

import numpy as np

from varred_core import (
    Array,
    ChangeOfVariables,
    Chart,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    Pilot,
    Points,
    Reformulation,
    Technique,
    hookimpl,
)
from varred_rotation.directions import important_directions, reshaped

_DENSE = 40  # up to this dimension, one product with Q itself is the faster
_COORDINATE_COST, _RESHAPING_COST = 3.0, 10.0  # nominal nanoseconds; the latter if not normal
_SHOWN_COORDINATES = 1024


class Rotation(Reformulation):
    """The directions that matter first; for paths and other many-input models."""

    name = "rotation"
    order = 80
    pays_from = 8192
    needs_design = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        dimension = pilot.integrand.dimension
        if dimension < 2:
            raise NotApplicable("it needs two dimensions or more")
        directions, shares = important_directions(pilot)
        text = f"The leading direction holds {shares[0]:.0%} of the target's sensitivity."
        chart = Chart(
            "scatter",
            "coordinate",
            "leading direction",
            list(range(dimension))[:_SHOWN_COORDINATES],
            directions[:_SHOWN_COORDINATES, 0].tolist(),
        )
        return Learnt(Rotated(pilot.integrand, directions), Exhibit(text, chart=chart))


class Rotated(ChangeOfVariables):
    """Sends the first coordinates to the given orthonormal (d, k) directions."""

    def __init__(self, inner: Integrand, directions: Array) -> None:
        cost = _COORDINATE_COST * inner.dimension + _RESHAPING_COST * reshaped(inner)
        super().__init__(inner, cost=cost)
        self._reflectors, self._coupled = _householder(directions)
        self._matrix: Array | None = None
        if inner.dimension <= _DENSE:
            self._matrix = np.eye(inner.dimension) - self._reflectors @ self._coupled

    def transform(self, points: Points) -> tuple[Points, None]:
        w, z = points.normals, Points.empty(len(points), self.dimension)
        if self._matrix is not None:
            return Points(normals=np.matmul(w, self._matrix, out=z)), None
        np.matmul(w @ self._reflectors, self._coupled, out=z)
        return Points(normals=np.subtract(w, z, out=z)), None


def _householder(directions: Array) -> tuple[Array, Array]:
    """V and T' V', where Q = I - V T V' is a product of reflections with those leading columns."""
    packed, factors = np.linalg.qr(directions, mode="raw")
    reflectors = np.tril(packed.T, -1) + np.eye(*directions.shape)
    coupling = np.diag(factors)
    for j in range(1, len(factors)):
        coupling[:j, j] = -factors[j] * coupling[:j, :j] @ (reflectors[:, :j].T @ reflectors[:, j])
    return reflectors, (reflectors @ coupling).T


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Rotation()]
