"""Powers of one weighted sum of all the draws, for a result that compounds or saturates.

The draws are independent, so the cumulants of L = sum_k w_k x_k are sums too, and give its moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varred_core import Array
from varred_martingale.draws import Draws
from varred_martingale.sums import Sums

_PLAUSIBLE = np.array([1 / 2, 1 / 12, 1 / 96])
"""The sizes of the three terms in the series of exp(L / 2), relative to one another."""


@dataclass(frozen=True, eq=False)
class Powers:
    slopes: dict[Sums, Array]
    """The (k,) coefficients of each source's sums in L."""

    label = "powers of the draws' weighted sum"

    @property
    def cost(self) -> float:
        return sum(sums.cost for sums in self.slopes)

    def columns(self, draws: Draws) -> Array:
        """Hermite's polynomials of the standardized L, less their means."""
        second, third, fourth = self._cumulants
        z = sum(draws.unweighted(sums) @ slopes for sums, slopes in self.slopes.items())
        z /= np.sqrt(second)
        square = z**2 - 1
        cube = z * (square - 2) - third / second**1.5
        quartic = square * (square - 4) - 2 - fourth / second**2
        return np.asarray(np.column_stack([square, cube, quartic]) * _PLAUSIBLE)

    @cached_property
    def _cumulants(self) -> Array:
        return np.asarray(sum(_cumulants_of(*term) for term in self.slopes.items()))


def _cumulants_of(sums: Sums, slopes: Array) -> Array:
    weights, draw = slopes @ sums.weights(), sums.source.shapes[0]
    square = draw**2
    of_a_draw = [1.0, np.mean(square * draw), np.mean(square**2) - 3]
    return np.asarray(of_a_draw * np.sum(weights[:, None] ** [2, 3, 4], axis=0))
