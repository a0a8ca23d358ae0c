"""Look for the regions that a climb would pass by."""

import numpy as np

from varred_core import Array, Pilot, Points

FARTHEST = 8.5  # normal scores this far out have a chance of 1e-17
_MOST_GRADIENTS, _MOST_SUMMITS = 64, 8
_BISECTIONS = 6


def event_regions(pilot: Pilot, known: Array, starts: Array, reach: float, allowance: int) -> Array:
    """The nearest points of the event along promising rays, nearest first.

    The rays are the axes, since one heavy-tailed input can cause the event alone; the `known`
    regions and their opposites; and the margin's gradients at `starts`, one per mode of failure.
    """
    axes = np.eye(known.shape[1])
    spare = (allowance - (2 + _BISECTIONS) * len(axes)) // (len(axes) + 2 + _BISECTIONS)
    gradients = _gradients(pilot, starts[: np.clip(spare, 0, _MOST_GRADIENTS)])
    # Every ray is followed up, or the budget refuses: a region left out would be a wrong answer.
    rays = _distinct(np.vstack([gradients, axes, -axes, known, -known]))
    rays = rays[_happens(pilot, reach * rays)]
    if not len(rays):
        return rays
    near, far = np.zeros(len(rays)), np.full(len(rays), reach)
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        happens = _happens(pilot, middle[:, None] * rays)
        near, far = np.where(happens, near, middle), np.where(happens, middle, far)
    return np.asarray((far[:, None] * rays)[far.argsort()])


def summits(z: Array, heights: Array) -> tuple[Array, Array]:
    """The points higher than all their neighbours, and how far off those neighbours are."""
    count = min(2 * z.shape[1] + 4, len(z) - 1)
    squares = (z * z).sum(axis=1)
    distances = squares[:, None] + squares - 2 * z @ z.T
    # A summit is a point with no higher one among its nearest.
    to_higher = np.where(heights > heights[:, None], distances, np.inf).min(axis=1)
    lower_and_nearer = (distances < to_higher[:, None]).sum(axis=1)
    found = np.flatnonzero((lower_and_nearer > count) & (heights > 0))
    found = found[np.argsort(-lower_and_nearer[found], kind="stable")][:_MOST_SUMMITS]
    return z[found], np.sqrt(np.partition(distances[found], count // 2, axis=1)[:, count // 2])


def _gradients(pilot: Pilot, starts: Array) -> Array:
    if not len(starts) or (dimension := starts.shape[1]) == 1:
        return starts[:0]
    steps = np.vstack([np.zeros(dimension), 1e-3 * np.eye(dimension)])
    margins = pilot.evaluate(
        Points(normals=(starts[:, None] + steps).reshape(-1, dimension))
    ).margin
    assert margins is not None
    margins = margins.reshape(len(starts), -1)
    return np.asarray(margins[:, 1:] - margins[:, :1])


def _distinct(directions: Array) -> Array:
    """Unit vectors, less those within about 25 degrees of an earlier one."""
    lengths = np.linalg.norm(directions, axis=1)
    units = directions[lengths > 0] / lengths[lengths > 0, None]
    return np.asarray(units[~np.tril(units @ units.T > 0.9, -1).any(axis=1)])


def _happens(pilot: Pilot, z: Array) -> Array:
    return np.asarray(pilot.evaluate(Points(normals=z)).values[:, 0] != 0)
