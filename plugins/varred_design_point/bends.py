"""Logarithmic maps of the margin, under which a product or a ratio of inputs is easier to fit.

Each keeps the limit state at zero, with a slope of one there, so that errors near it can be
compared between them.
"""

from dataclasses import dataclass

import numpy as np

from varred_core import Array

_POLE_QUANTILES = 0.02, 0.1, 0.5  # a pole lies as far outside the margins as these lie inside
_FAR_POLES = 4, 16  # times the last of those distances
_SMALLEST = 1e-12  # of a logarithm's argument, for a new margin beyond the pole


@dataclass(frozen=True)
class Bend:
    """The map of a margin m to log(1 + c m) / c, where c is the curvature."""

    curvature: float = 0.0

    def __call__(self, margins: Array) -> Array:
        if not self.curvature:
            return margins
        return np.asarray(np.log1p((self.curvature * margins).clip(_SMALLEST - 1)) / self.curvature)

    def log_jacobian(self, margins: Array) -> float:
        return float(-np.log((1 + self.curvature * margins).clip(_SMALLEST)).sum())


def bends_for(margins: Array) -> list[Bend]:
    """The bends worth trying. Ties count once, or a pole would close in on an atom."""
    distinct, bends = np.unique(margins), [Bend()]
    for side in 1, -1:
        least = (side * distinct).min()
        gaps = np.quantile(side * distinct - least, _POLE_QUANTILES, method="higher")
        poles = least - np.append(gaps, gaps[-1] * np.array(_FAR_POLES))
        bends += [Bend(-side / pole) for pole in poles if pole < min(least, 0)]
    return bends
