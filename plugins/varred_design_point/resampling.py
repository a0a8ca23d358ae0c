"""Run the model at one of many candidates, picked by what the surrogate expects of them.

A row draws K candidates from a law q, and picks candidate k with a chance c_k > 0. Its weight is

    p(z_k) / (q(z_k) K c_k),

which leaves every mean unbiased, whatever the chances (Talbot et al. 2005). If they follow
p / q where the model fails, and are small elsewhere, each row is worth K runs of the model.
"""

import numpy as np
from scipy import special
from scipy.stats import qmc

from varred_core import Array, ChangeOfVariables, Integrand, Mixture, Points
from varred_design_point.search import LimitState

# Of the picks, these go by a long-tailed doubt about the limit state, and anywhere at all. They
# bound the harm that a wrong surrogate can do.
_NEAR_SHARE, _BLIND_SHARE = 1 / 8, 1 / 8
_NEAR = 2.0  # errors
_HEAVIEST = 8.0  # times a likely pick's weight; or the origin would draw all the picks to itself
_LADDER_SHARE = 2 / 3  # where thresholds on both sides of the limit state matter too
_LADDER_DEPTH = 1 / 30  # of the event's chance
_HELD_VALUES = 2**17
_EDGE = 2.0**-53  # a uniform of zero has no normal score
_TINY = 1e-300


class Resampled(ChangeOfVariables):
    """The first coordinate picks among the candidates, from the safest to the deepest in failure.

    So a design spreads its rows evenly across the limit state, whatever its shape. The other
    coordinates shift a net of candidates.
    """

    def __init__(
        self, inner: Integrand, law: Mixture, limit: LimitState, candidates: int, *, broad: bool
    ) -> None:
        # No cost is added: only evaluations count where it runs.
        super().__init__(inner, extra_coordinates=1)
        self.law, self.limit, self.broad = law, limit, broad
        self.complete = False  # safe points are too seldom picked to give any control its mean
        self.net = qmc.Sobol(inner.dimension, scramble=False).random(candidates)

    def transform(self, points: Points) -> tuple[Points, Array]:
        uniforms, rows = points.uniforms, max(_HELD_VALUES // self.net.size, 1)
        parts = [self._picks(uniforms[at : at + rows]) for at in range(0, len(uniforms), rows)]
        z, weights = map(np.concatenate, zip(*parts, strict=True))
        return Points(normals=z), weights

    def _picks(self, uniforms: Array) -> tuple[Array, Array]:
        rows, (count, dimension) = len(uniforms), self.net.shape
        shifts = uniforms[:, None, 1:].copy()
        shifts[..., 0] /= count  # the net's first coordinate is a grid, which this fills evenly
        shifted = (self.net + shifts).reshape(-1, dimension)
        z = self.law.place(Points((shifted - (shifted >= 1)).clip(_EDGE)))
        values, scores = self.limit.predict(z)
        order = values.reshape(rows, count).argsort(axis=1) + count * np.arange(rows)[:, None]
        weights = np.exp(self.law.log_weights(z))[order]
        reached = (np.abs(z).max(axis=1) < self.limit.reach)[order]
        chances = self._chances(scores[order], weights, reached)
        ranks = (chances.cumsum(axis=1)[:, :-1] < uniforms[:, :1]).sum(axis=1)
        picked = np.arange(rows), ranks
        return z[order[picked]], weights[picked] / (count * chances[picked])

    def _chances(self, scores: Array, weights: Array, reached: Array) -> Array:
        """(n, K). The root of the chance of failure gives the least variance.

        Where the model may break, a candidate is picked only as often as its weight demands.
        """
        likely = _normalized(weights * np.sqrt(special.ndtr(scores)))
        heaviest = _HEAVIEST * (likely * weights).sum(axis=1, keepdims=True)
        near = _normalized(reached * np.minimum(weights, heaviest) / (_NEAR**2 + scores**2))
        blind = _normalized(np.where(reached, 1, weights / weights.sum(axis=1, keepdims=True)))
        if self.broad:
            likely += _LADDER_SHARE * (_ladder(weights, likely) - likely)
        likely *= 1 - _NEAR_SHARE - _BLIND_SHARE
        return np.asarray(likely + _NEAR_SHARE * near + _BLIND_SHARE * blind)


def _ladder(weights: Array, likely: Array) -> Array:
    """Chances that serve all thresholds alike: each weight over the sum of the deeper ones."""
    tails = weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    deepest = _LADDER_DEPTH * (likely * tails).sum(axis=1, keepdims=True)
    return _normalized(weights / (tails + deepest + _TINY))


def _normalized(scores: Array) -> Array:
    scores = scores + _TINY
    return np.asarray(scores / scores.sum(axis=1, keepdims=True))
