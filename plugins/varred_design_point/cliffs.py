"""Modes of failure whose margin is in far larger units than the others'.

The least of a stress margin in pascals and a sag margin in metres is the latter, until the stress
fails. Then it falls off a cliff, which no surrogate can fit. So such a mode's plane is traced, and
the depth past it stands in for its margin. The sign of every run stays the model's own.
"""

import numpy as np

from varred_core import Array
from varred_design_point.planes import Planes, traced, unforeseen
from varred_design_point.runs import Runs

_STEEP = 100.0  # times the plain rows' slope: up to this, a bend of the margin copes
_BISECTIONS = 10  # no slope says where within its last bracket a cliff lies
_MOST_CLIFFS = 4
_LEAST_DEPTH = 0.01  # of a run on the wrong side of a plane


def level_cliffs(runs: Runs, slope: float, spare: int) -> Planes:
    """Rescale the runs, and return those modes. `slope` is the usual one of the margin."""
    fallen, none = runs.z[runs.margins > _STEEP * slope], Planes.none(runs.z.shape[1])
    found = traced(runs, fallen, none, unforeseen, spare, _MOST_CLIFFS, _BISECTIONS)
    steep = found.slopes > _STEEP * slope
    cliffs = Planes(found.normals[steep], found.distances[steep], np.full(steep.sum(), slope))

    def levelled(z: Array, margins: Array) -> Array:
        depths = cliffs.depths(z).max(axis=1)
        safe = np.maximum(margins, slope * depths.clip(max=-_LEAST_DEPTH))
        is_fallen = (depths > 0) | (margins > _STEEP * slope)
        failed = np.where(is_fallen, slope * depths.clip(_LEAST_DEPTH), margins)
        return np.where(margins > 0, failed, safe)

    if len(cliffs):
        runs.rescale(levelled)
    return cliffs
