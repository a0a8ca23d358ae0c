"""Spherical-radial coordinates: give the length of the normal scores a coordinate of its own.

    z = r w / |w|,   r ~ chi(d) from the first coordinate,   w ~ N(0, I) from the rest

The law is unchanged, so alone it gains nothing. But a design treats its first coordinate best, so
it helps wherever the target depends mostly on the distance from the centre: norms, sums of
squares, realized variances. Monahan and Genz (1997).
"""

import numpy as np
from scipy import stats

from varred_core import (
    ChangeOfVariables,
    Integrand,
    NotApplicable,
    Pilot,
    Points,
    Reformulation,
    Technique,
    hookimpl,
    law_of,
)

_WORTH_TRYING = 0.5  # the share of the variance that the radius must explain
_FIRST_LOOK = 256  # plain rows: that share is then known within a tenth
_RADIUS_COST, _COORDINATE_COST = 10.0, 2.0  # nominal nanoseconds


class Radial(Reformulation):
    """The radius of the normal scores first; for targets that depend on a norm."""

    name = "radial"
    order = 70
    pays_from = 8192
    needs_design = True

    def learn(self, pilot: Pilot) -> Integrand:
        if pilot.integrand.dimension < 2:
            raise NotApplicable("it needs two dimensions or more")
        if not pilot.forced:
            points, batch = pilot.sample(_FIRST_LOOK)
            radii = np.linalg.norm(points.normals, axis=1)
            by_radius = batch.weigh(batch.values)[radii.argsort(), 0]
            # Neighbours in radius differ only by what the radius does not explain.
            if not np.mean(np.diff(by_radius) ** 2) / 2 < (1 - _WORTH_TRYING) * by_radius.var():
                raise NotApplicable("the target hardly depends on the distance from the centre")
        return Polar(pilot.integrand)


class Polar(ChangeOfVariables):
    def __init__(self, inner: Integrand) -> None:
        cost = _RADIUS_COST + _COORDINATE_COST * inner.dimension
        super().__init__(inner, cost=cost, extra_coordinates=1)
        self._radius = law_of(stats.chi(inner.dimension))

    def transform(self, points: Points) -> tuple[Points, None]:
        directions = points[:, 1:].normals
        lengths = np.sqrt(np.einsum("ij,ij->i", directions, directions))[:, None]
        return Points(normals=directions * (self._radius.invert(points[:, :1]) / lengths)), None


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Radial()]
