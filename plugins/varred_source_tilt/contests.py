"""Two sources whose draws compete, as a source that decides each contest and one for the rest.

In `+1 if a > b else -1` only the winner matters. A tilt of a and b also tilts the margins of their
wins, which adds nothing but noise to the weights, at every step. So each pair is restated as two
independent draws, of which the first alone decides:

    normal scores   (a - b) / sqrt(2)  and  (a + b) / sqrt(2)
    exponentials    a / (a + b), which is uniform,  and  a + b
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from varred_core import Array, Batch, ChangeOfVariables, Integrand, Points, Segment
from varred_source_tilt.tilts import fitted

_FAMILIES = "norm", "expon"
_IN_STEP = 0.9  # of the rows: in so many, both make as many draws
_CLEARLY_LIKELIER = 1.15
"""A step tells pi / 2 times as much as a shift, in log likelihood, if only the winner matters."""
_SUM_SCORES = np.linspace(-8.5, 8.5, 2049)
_LOG_SUMS = np.log(
    np.where(
        _SUM_SCORES < 0,
        special.gammaincinv(2, special.ndtr(_SUM_SCORES)),
        special.gammainccinv(2, special.ndtr(-_SUM_SCORES)),
    )
)
"""Of two exponentials, at each normal score. The table is off by less than a part in 10^5."""


class Contested(ChangeOfVariables):
    def __init__(self, inner: Integrand, first: Segment, second: Segment) -> None:
        super().__init__(inner, cost=40.0 * first.width)
        self._first, self._second = first, second
        renamed = {
            first: replace(first, family="uniform", name=f"{first.name} against {second.name}"),
            second: replace(second, family="norm"),
        }
        self.segments = tuple(renamed.get(each, each) for each in inner.segments)
        self._places = [inner.segments.index(each) for each in (first, second)]

    def transform(self, points: Points) -> tuple[Points, None]:
        z, first, second = points.normals.copy(), self._first.columns, self._second.columns
        contest, rest = z[:, first].copy(), z[:, second].copy()
        if self._first.family == "norm":
            z[:, first], z[:, second] = (rest + contest) / 2**0.5, (rest - contest) / 2**0.5
        else:
            total = np.exp(np.interp(rest, _SUM_SCORES, _LOG_SUMS))
            for columns, sign in (first, 1), (second, -1):
                z[:, columns] = -special.ndtri_exp(-total * special.ndtr(sign * contest))
        return Points(normals=z), None

    def restated(self, z: Array) -> Array:
        """The inverse of `transform`, in normal scores."""
        a, b, z = z[:, self._first.columns], z[:, self._second.columns], z.copy()
        if self._first.family == "norm":
            contest, rest = (a - b) / 2**0.5, (a + b) / 2**0.5
        else:
            a, b = -special.log_ndtr(-a), -special.log_ndtr(-b)
            contest = special.ndtri(a / (a + b))
            rest = np.interp(np.log(a + b), _LOG_SUMS, _SUM_SCORES)
        z[:, self._first.columns], z[:, self._second.columns] = contest, rest
        return z

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        """A pair is used if either of its draws is."""
        batch = super().evaluate(points, rng)
        if batch.used is None:
            return batch
        used = batch.used.copy()
        used[:, self._places] = used[:, self._places].max(axis=1, keepdims=True)
        return replace(batch, used=used)

    def advantage(self, elite: Array) -> float:
        """How many times better its tilts explain these rows than those of the two sources do."""
        a, b = (
            np.isfinite(elite[:, each.columns]).sum(axis=1) for each in (self._first, self._second)
        )
        if np.sum(a == b) <= _IN_STEP * len(elite):
            return 0.0
        ours = [self.segments[at] for at in self._places]
        theirs = _likelihood([self._first, self._second], elite)
        return _likelihood(ours, self.restated(elite)) / max(theirs, 1.0)


def rivalries(integrand: Integrand) -> Iterator[Contested]:
    """Each pair of a simulation's sources that might compete."""
    for a, b in itertools.combinations(integrand.segments, 2):
        if a.family == b.family and a.family in _FAMILIES and a.width == b.width > 1:
            yield Contested(integrand, a, b)


def clear_winner(rivals: Sequence[Contested], elite: Array) -> Contested | None:
    best = max(rivals, key=lambda rival: rival.advantage(elite))
    return best if best.advantage(elite) > _CLEARLY_LIKELIER else None


def _likelihood(sources: Sequence[Segment], z: Array) -> float:
    return sum(fitted(source, z, np.ones(z.shape))[1] for source in sources)
