"""Antithetic variates: evaluate each point u together with its mirror image 1 - u.

    estimate = mean over pairs of (f(u) + f(1 - u)) / 2

The pair's mean cancels the part of f that is odd about the centre of the cube, and keeps the even
part, whose variance per evaluation doubles. So it helps when f is monotone in each input, and
hurts when f is symmetric. Hammersley and Morton (1956).
"""

import numpy as np

from varred_core import (
    Chart,
    Design,
    Exhibit,
    Learnt,
    NotApplicable,
    Pilot,
    Points,
    Sampler,
    Technique,
    hookimpl,
)

_LEAST_PAIRS, _MOST_PAIRS, _SHOWN_SHARE = 10, 100, 1 / 100
"""The pilot only serves the report, so it may take no more than this share of the run."""


class Antithetic(Design):
    """Mirrored pairs of points; for targets that are monotone in each input."""

    name = "antithetic"
    order = 40
    pays_from = 8192
    yields_to_sequences = True

    def learn(self, pilot: Pilot) -> Learnt[Sampler]:
        if not pilot.integrand.dimension:
            raise NotApplicable("the model makes no draws that can be mirrored")
        pairs = MirroredPairs(pilot.integrand.dimension)
        shown = min(_MOST_PAIRS, min(pilot.budget, int(_SHOWN_SHARE * pilot.run_size)) // 2)
        if shown < _LEAST_PAIRS:
            return Learnt(pairs)
        batch = pilot.evaluate(pairs.points(0, shown, pilot.rng))
        first, mirrored = batch.weigh(batch.values)[:, 0].reshape(-1, 2).T
        correlation = np.corrcoef(first, mirrored)[0, 1]
        text = f"Correlation within {shown} pilot pairs: {np.nan_to_num(correlation):.2f}."
        chart = Chart("scatter", "f(u)", "f(1 - u)", first.tolist(), mirrored.tolist())
        return Learnt(pairs, Exhibit(text, chart=chart))


class MirroredPairs(Sampler):
    unit = 2

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def points(self, start: int, units: int, rng: np.random.Generator) -> Points:
        u = Points.random(rng, units, self.dimension).uniforms.clip(2.0**-53)
        pairs = Points.empty(2 * units, self.dimension)
        pairs[0::2], pairs[1::2] = u, 1 - u
        return Points(pairs)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Antithetic()]
