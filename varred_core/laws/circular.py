"""Angles. SciPy's `rvs` wraps them onto the circle after `loc` and `scale`; its `ppf` does not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.densities import Panels, spanning
from varred_core.laws.marginal import Fitted

CIRCLE_STARTS = {"vonmises": -np.pi, "vonmises_line": -np.pi, "wrapcauchy": 0.0}
_TURN = 2 * np.pi
_MOST_TURNS = 64  # each adds a term to the density


def wrapped(family: Any, concentration: float, location: float, scale: float) -> Fitted | None:
    """The law that `rvs` draws from, or None if it cannot be tabulated."""
    if scale > _MOST_TURNS:
        return None
    start = CIRCLE_STARTS[family.name]
    density = _Wrapped(family, concentration, location, scale, start)
    # The peak and the jumps are at the middle and the ends of the law before it is wrapped.
    landmarks = (location + scale * (start + np.array([0, np.pi, _TURN])) - start) % _TURN + start
    circle = start, start + _TURN
    panels = Panels.fitted(
        density, np.unique(np.concatenate([spanning(circle, x) for x in landmarks]))
    )
    return None if panels is None else Fitted(density, panels, circle)


@dataclass(frozen=True)
class _Wrapped:
    family: Any
    concentration: float
    location: float
    scale: float
    start: float

    def __call__(self, angles: Array) -> Array:
        first = (angles - self.location - self.scale * self.start) % _TURN
        along = (first[:, None] + _TURN * np.arange(np.ceil(self.scale))) / self.scale
        terms = self.family.pdf(self.start + along, self.concentration) * (along <= _TURN)
        on_circle = (self.start <= angles) & (angles <= self.start + _TURN)
        return np.asarray(terms.sum(axis=1) / self.scale * on_circle)
