"""Find the stand-in stock whose cycles follow a target best.

    D_t = D_(t-1) + demand_t,   and D starts again from zero once it has passed a limit

This is the demand since the last order under an (s, S) policy; equally, the wear since the last
replacement, or the load since the last dispatch. Only the limit and the first level are unknown.
A limit that is slightly off soon puts the cycles out of phase, so the search is on a fine grid.
"""

import numpy as np

from varred_core import Array
from varred_martingale.chains import Chain, top_level
from varred_martingale.draws import Draws, Inflow
from varred_martingale.remainders import Remainder

_SHORTEST_CYCLE, _LONGEST_CYCLE = 1.5, 24.0
"""In mean demands."""
_COARSE, _FINE = 96, 25
"""Limits on the first grid, and between the neighbours of its best."""
_TIE = 1e-6
_KNOTS = np.array([-0.5, 0.0, 0.5, 1.0, 2.0])
"""Where a cost may bend, in standard deviations of a demand past the limit."""


def best_stock(draws: Draws, inflow: Inflow, remainder: Remainder) -> tuple[Chain, float]:
    """The stock, and the share of the remainder that it leaves."""
    demand = 1 + inflow.source.variation * inflow.source.shapes[0]
    demands = draws.by_step(inflow, demand.astype(np.float32))

    def best(limits: Array, starts: Array) -> tuple[float, float, float]:
        limits, starts = (grid.ravel() for grid in np.meshgrid(limits, starts))
        left = remainder.left_by(_sums(demands, limits, starts * limits) * draws.weights)
        ties = np.flatnonzero(left <= left.min() + _TIE)  # whole demands leave the limit some play
        middle = ties[len(ties) // 2]
        return limits[middle], starts[middle], left[middle]

    # The stock starts either full, or on the point of being ordered.
    limit, start, _ = best(np.geomspace(_SHORTEST_CYCLE, _LONGEST_CYCLE, _COARSE), np.arange(2))
    ratio = (_LONGEST_CYCLE / _SHORTEST_CYCLE) ** (1 / _COARSE)
    limit, _, left = best(np.geomspace(limit / ratio, limit * ratio, _FINE), np.array([start]))
    top, height = top_level(inflow.steps), limit + demand.max()
    excess = (np.linspace(0, height, top + 1) - limit) / inflow.source.variation
    bends = np.maximum(excess - _KNOTS[:, None], 0)
    readings = np.vstack([excess * inflow.source.variation / limit, excess >= 0, bends])
    pushes, reset = np.rint(demand * top / height).astype(np.int32), int((excess < 0).sum())
    return Chain("stock", {inflow: pushes}, readings, int(start) * (reset - 1), reset), left


def _sums(demands: Array, limits: Array, firsts: Array) -> Array:
    """(limits, rows, 3): the summed level, the summed excess over the limit, and the last level."""
    limit, level = np.array([limits, firsts], np.float32)[:, :, None].repeat(demands.shape[1], 2)
    total, highs = np.zeros((2, *level.shape), np.float32)
    for demand in demands:
        level += demand
        total += level
        highs += np.maximum(level, limit)
        level *= level < limit
    return np.stack([total, highs, level], axis=-1)
