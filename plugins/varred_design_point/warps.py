"""Increasing maps of the margin under which it may be easier to fit.

Each keeps the limit state at zero, with a slope of one there, so that errors near it can be
compared between warps.
"""

from dataclasses import dataclass

import numpy as np

from varred_core import Array

_POLE_QUANTILES = 0.02, 0.1, 0.5  # a pole lies as far outside the margins as these lie inside
_FAR_POLES = 4, 16  # times the last of those distances
_KNEE_QUANTILES = 0.5, 0.9  # of the margins' sizes
_SMALLEST = 1e-12  # of a logarithm's argument, for a new margin beyond the pole


@dataclass(frozen=True)
class Warp:
    """log(1 + bend m) / bend suits a product of inputs; knee asinh(m / knee), wild extremes."""

    bend: float = 0.0
    knee: float = 0.0

    def __call__(self, margins: Array) -> Array:
        if self.bend:
            return np.asarray(np.log1p((self.bend * margins).clip(_SMALLEST - 1)) / self.bend)
        return np.asarray(self.knee * np.arcsinh(margins / self.knee)) if self.knee else margins

    def log_jacobian(self, margins: Array) -> float:
        if self.bend:
            return float(-np.log((1 + self.bend * margins).clip(_SMALLEST)).sum())
        return float(-np.log(np.hypot(1, margins / self.knee)).sum()) if self.knee else 0.0


def warps_for(margins: Array) -> list[Warp]:
    """The warps worth trying. Ties count once, or a pole would close in on an atom."""
    distinct = np.unique(margins)
    warps = [Warp(knee=knee) for knee in np.quantile(np.abs(distinct), _KNEE_QUANTILES)]
    for side in 1, -1:
        least = (side * distinct).min()
        gaps = np.quantile(side * distinct - least, _POLE_QUANTILES, method="higher")
        poles = least - np.append(gaps, gaps[-1] * np.array(_FAR_POLES))
        warps += [Warp(bend=-side / pole) for pole in poles if pole < min(least, 0)]
    return [Warp(), *warps]
