"""Search for the regions that the levels would pass by."""

from functools import partial

import numpy as np

from varred_core import Array, Mixture, Pilot, Points
from varred_cross_entropy.levels import Level
from varred_cross_entropy.summits import astray

_FARTHEST = 8.5  # normal scores this far out have a chance of 1e-17
_BEYOND = 5.0  # added in quadrature to a region's distance, this divides its chance by 300,000
_BISECTIONS = 6  # they place a point within about a tenth of a standard deviation
_SEARCH_SHARE = 2 / 3  # of the budget that is left
_MOST_GRADIENTS, _MOST_STRAYS, _MOST_MAXIMA = 64, 4, 8
_SPARE_NEIGHBOURS = 4  # besides two for each axis, so that a row on a slope has a higher one
_NEIGHBOURLY = 12  # dimensions: in more, all rows are about equally far apart
_STEP = 1e-3  # of a finite difference, in standard deviations
_SAME_DIRECTION = 0.9  # the cosine of about 25 degrees


def scouted(pilot: Pilot, first: Level, known: Array) -> tuple[Array, Array]:
    """The event's nearest point along each promising ray; and some rows that stray from those.

    The rays are the axes, since one heavy-tailed input can cause the event alone; the `known`
    regions and their opposites; and the margin's gradients, one for each mode of failure.
    A mode that needs several inputs at once lies along no gradient, so its rows must climb to it.
    """
    rows, gradients = _gradients(pilot, first)
    axes, reach = np.eye(known.shape[1]), _reach(first, known)
    rays = _distinct(np.vstack([gradients, axes, -axes, known, -known]))
    # Every ray is followed up, or the budget refuses: a region left out would be a wrong answer.
    rays = rays[is_nonzero(pilot, reach * rays)]
    found = _design_points(pilot, rays, reach)
    if len(rows) and first.margins is not None:
        likeness = (gradients @ rays.T).max(axis=1, initial=0)
        rows = rows[likeness < _SAME_DIRECTION * np.linalg.norm(gradients, axis=1)]
        goals = np.vstack([known, found])
        rows = rows[astray(partial(_margins, pilot), first.z[rows], first.margins[rows], goals)]
    return found, first.z[rows[:_MOST_STRAYS]]


def _design_points(pilot: Pilot, rays: Array, reach: float) -> Array:
    if not len(rays):
        return rays
    near, far = np.zeros(len(rays)), np.full(len(rays), reach)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        happens = is_nonzero(pilot, middle[:, None] * rays)
        near, far = np.where(happens, near, middle), np.where(happens, middle, far)
    return np.asarray((far[:, None] * rays)[far < np.hypot(far.min(), _BEYOND)])


def local_maxima(level: Level) -> Mixture:
    """A component at each row that is higher than all its neighbours, and as wide as they are."""
    z, heights = level.z, level.performance
    if z.shape[1] > _NEIGHBOURLY:
        return Mixture.round(z[:0])
    neighbours = min(2 * z.shape[1] + _SPARE_NEIGHBOURS, len(z) - 1)
    squares = (z * z).sum(axis=1)
    distances = squares[:, None] + squares - 2 * z @ z.T
    to_higher = np.where(heights > heights[:, None], distances, np.inf).min(axis=1)
    lower_and_nearer = (distances < to_higher[:, None]).sum(axis=1)
    found = np.flatnonzero((lower_and_nearer > neighbours) & (heights > 0))
    found = found[np.argsort(-lower_and_nearer[found], kind="stable")][:_MOST_MAXIMA]
    typical = np.partition(distances[found], neighbours // 2, axis=1)[:, neighbours // 2]
    return Mixture.round(z[found], np.sqrt(typical / z.shape[1]))


def is_nonzero(pilot: Pilot, z: Array) -> Array:
    return np.asarray(pilot.evaluate(Points(normals=z)).values[:, 0] != 0)


def spread_of(values: Array) -> float:
    """The standard deviation, with no squares that could overflow or vanish."""
    scale = np.abs(values).max() or 1.0
    return float((values / scale).std() * scale)


def _reach(first: Level, known: Array) -> float:
    """Past the known regions and where a linear margin would fail; farther, a model may break."""
    plain = first.performance[first.components == 0]
    reliability_index = -plain.mean() / spread if (spread := spread_of(plain)) else _FARTHEST
    nearer = max(reliability_index, *np.linalg.norm(known, axis=1))
    return float(min(np.hypot(nearer, _BEYOND), _FARTHEST))


def _gradients(pilot: Pilot, first: Level) -> tuple[Array, Array]:
    """The places of some of the rows that came nearest, and the margin's gradients there."""
    dimension = first.z.shape[1]
    for_axes, for_each = (2 + _BISECTIONS) * dimension, dimension + 2 + _BISECTIONS
    count = min((int(_SEARCH_SHARE * pilot.budget) - for_axes) // for_each, _MOST_GRADIENTS)
    if first.margins is None or dimension == 1 or count < 1:
        return np.arange(0), first.z[:0]
    rows = np.argsort(-first.margins)[: len(first.z) // 2 : 2][:count]
    steps = np.vstack([np.zeros(dimension), _STEP * np.eye(dimension)])
    margins = _margins(pilot, (first.z[rows, None] + steps).reshape(-1, dimension))
    changes = margins.reshape(len(rows), -1)[:, 1:] - margins[:: len(steps), None]
    return rows, changes / (np.abs(changes).max() or 1)


def _margins(pilot: Pilot, z: Array) -> Array:
    return np.asarray(pilot.evaluate(Points(normals=z)).margin)


def _distinct(directions: Array) -> Array:
    """Unit vectors, less those that are near an earlier one."""
    lengths = np.linalg.norm(directions, axis=1)
    units = directions[lengths > 0] / lengths[lengths > 0, None]
    return np.asarray(units[~np.tril(units @ units.T > _SAME_DIRECTION, -1).any(axis=1)])
