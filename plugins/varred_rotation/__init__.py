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

from varred_core import (
    Chart,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    Pilot,
    Reformulation,
    Technique,
    hookimpl,
)
from varred_rotation.directions import important_directions
from varred_rotation.focus import Focus, Focused
from varred_rotation.rotated import Rotated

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
        if isinstance(pilot.integrand, Focused):
            raise NotApplicable("focus makes a rotation of its own")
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


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Rotation(), Focus()]
