"""The Dirichlet law, by breaking a stick: each share takes a beta part of what is left."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array
from varred_core.errors import NotApplicable
from varred_core.laws.law import IndependentLaw, NormalScores
from varred_core.laws.marginal import Classic
from varred_core.laws.points import Points
from varred_core.laws.univariate import grouped


class Dirichlet(NormalScores):
    """The part left is inverted beside the part taken: 1 - taken would round a tiny one to 0."""

    def __init__(self, alpha: Array, leading: Sequence[int] = ()) -> None:
        self.shape, self._alpha = alpha.shape, alpha
        self._order = np.array(list(dict.fromkeys([*leading, *range(len(alpha))])))
        own, later = alpha[self._order][:-1], _from_each_on(alpha[self._order])[1:]
        self._taken = grouped(stats.beta, [own, later])
        self._left = grouped(stats.beta, [later, own])
        self.cost = 2 * self._taken.cost + 15 * self.size

    @property
    def dimension(self) -> int:
        return self.size - 1

    def led_by(self, elements: Sequence[int]) -> "Dirichlet":
        return Dirichlet(self._alpha, elements)

    def axes(self, index: int) -> tuple[int, ...]:
        return tuple(range(min(self._order.tolist().index(index) + 1, self.dimension)))

    def place(self, draws: Array) -> Array:
        taken = self._taken.invert(Points(normals=draws))
        left = self._left.invert(Points(normals=-draws))
        whole = taken + left  # one, but for the tables' error
        shares = np.ones((len(draws), self.size))
        shares[:, 1:] = (left / whole).cumprod(axis=1)
        shares[:, :-1] *= taken / whole
        return shares[:, np.argsort(self._order)]

    @property
    def mean(self) -> Array:
        return np.asarray(self._alpha / self._alpha.sum())

    def log_density(self, values: Array) -> Array:
        if not np.allclose(values.sum(axis=1), 1):
            raise NotApplicable("a Dirichlet law has no density for shares that do not sum to 1")
        constant = special.gammaln(self._alpha.sum()) - special.gammaln(self._alpha).sum()
        return np.asarray(constant + special.xlogy(self._alpha - 1, values).sum(axis=1))

    def normal_scores(self, values: Array) -> Array:
        shares = values[:, self._order]
        sticks = _from_each_on(shares).clip(np.finfo(float).tiny)
        taken, left = shares[:, :-1] / sticks[:, :-1], sticks[:, 1:] / sticks[:, :-1]
        return np.where(
            taken < left, self._taken.normal_scores(taken), -self._left.normal_scores(left)
        )

    def element(self, index: int) -> IndependentLaw:
        others = np.delete(self._alpha, index).sum()
        return IndependentLaw.single(Classic(stats.beta, (self._alpha[index], others)))


def _from_each_on(terms: Array) -> Array:
    """Along the last axis, the sum of each term and those after it."""
    return np.asarray(terms[..., ::-1].cumsum(axis=-1)[..., ::-1])
