"""The cross-entropy method: learn an importance proposal, with no tuning.

The ideal proposal is proportional to |f| times the density. In normal scores, a mixture of normal
laws q is fitted to it by weighted maximum likelihood, level by level: first to the rows that come
nearest to the event or the peak, then to the event itself. The run samples from

    (1 - a) q + a p,   a = 1/16

so that no weight exceeds 1 / a. Separate regions get separate components; one that no pilot row
ever comes near is missed. Rubinstein (1997); Hesterberg (1995); Geyer et al. (2019).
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
from varred_cross_entropy.levels import Climb
from varred_cross_entropy.mixture import Mixture

MOST_DIMENSIONS = 1024


class CrossEntropy(Reformulation):
    """A learnt importance proposal; for rare events and peaks."""

    name = "cross-entropy"
    order = 60
    tilts = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        if not 0 < pilot.integrand.dimension <= MOST_DIMENSIONS:
            raise NotApplicable(f"it covers 1 to {MOST_DIMENSIONS} dimensions")
        mixture = Climb(pilot).proposal().defended()
        distances = np.linalg.norm(mixture.means[:-1], axis=1).tolist()
        shares = mixture.shares[:-1].tolist()
        chart = Chart(
            "scatter", "distance of a component from the centre", "share", distances, shares
        )
        regions = "1 component" if len(shares) == 1 else f"{len(shares)} components"
        text = f"A proposal of {regions}, {min(distances):.1f} standard deviations out or more."
        return Learnt(Reweighted(pilot.integrand, mixture), Exhibit(text, chart=chart))


class Reweighted(ChangeOfVariables):
    """The first coordinate picks the component, so a design shares the rows out evenly."""

    def __init__(self, inner: Integrand, mixture: Mixture) -> None:
        components = len(mixture.shares)
        super().__init__(
            inner,
            cost=20 + 10 * components + (10 + components / 12) * inner.dimension,
            extra_coordinates=1,
        )
        self.mixture = mixture

    def transform(self, points: Points) -> tuple[Points, Array]:
        z = self.mixture.draw(
            self.mixture.pick(points[:, :1].uniforms[:, 0]), points[:, 1:].normals
        )
        return Points(normals=z), np.exp(self.mixture.log_weights(z))


@hookimpl
def varred_techniques() -> list[Technique]:
    return [CrossEntropy()]
