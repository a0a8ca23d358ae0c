"""Find the top of every peak whose foot a row has touched.

Heights are the logs of |f| p, so a peak shows in its foot however far below another it lies there.
Some rows climb to their summits. Any other row that goes uphill toward a known summit is taken to
belong to it, and the highest of the rest climb next.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from varred_core import Array, Mixture, NotApplicable, Pilot, Points

Height = Callable[[Array], Array]
"""Of (n, d) normal scores."""

_SEARCH_SHARE = 1 / 2  # of the budget
_MOST_ROWS, _ROWS_SHARE = 4096, 1 / 24  # so many touch a foot that has a thousandth of the chance
_CLIMBERS, _FEWEST_CLIMBERS, _ROUNDS, _NEWTON_STEPS = 16, 4, 6, 4
_STRIDES = np.append(0, 2.0 ** -np.arange(7))  # of a step of Newton's
_LONGEST_STEP, _STEP = 2.0, 1e-3  # in standard deviations; the latter of a finite difference
_NEAREST = 2  # of the known points, toward which a row steps
_WAY, _VALLEY = 0.3, 3.0
"""Where a valley is sought between two points, which is not halfway, since a third peak may stand
there; and its least depth between summits. One component spans the shallower ones of a rough model.
"""
_WIDER, _WIDEST = 1.3, 0.4
"""A component's spread: times what its summit's curvature implies; and at most, since a summit on
a cliff shows none, and too narrow a component soon widens."""
_NOTABLE, _NEGLIGIBLE = 5.0, 12.0  # as the log of the largest peak's mass over another's


def summits(pilot: Pilot, wide: Mixture) -> Mixture:
    """A component at each that matters, about as wide as its peak. The rows come from `wide`."""
    height, allowed = partial(_height, pilot), _SEARCH_SHARE * pilot.budget
    kept_back = pilot.budget - allowed
    rows = int(min(_ROWS_SHARE * pilot.budget, _MOST_ROWS))
    for_a_climb = _NEWTON_STEPS * (2 * wide.dimension + 1 + len(_STRIDES)) + _CLIMBERS
    if allowed < (1 + 2 * _NEAREST) * rows + _FEWEST_CLIMBERS * for_a_climb:
        return Mixture.round(wide.means[:0])
    z = wide.place(Points.random(pilot.rng, rows, wide.dimension))
    heights, tops, spreads, masses = height(z), z[:0], z[:0], np.empty(0)
    left, has_more = np.argsort(-heights)[: np.isfinite(heights).sum()], False
    for rounds_left in reversed(range(_ROUNDS)):
        room = pilot.budget - kept_back - 2 * _NEAREST * len(left)
        if (count := int(min(_CLIMBERS, len(left), room / (for_a_climb + len(tops))))) < 1:
            break
        reached, widths = _climbed(height, z[left[:count]])
        their_heights, new = _apart(height, reached, tops)
        found = their_heights[new] + np.log(widths[new]).sum(axis=1)
        tops, spreads = np.vstack([tops, reached[new]]), np.vstack([spreads, widths[new]])
        masses, left = np.append(masses, found), left[count:]
        left = left[astray(height, z[left], heights[left], tops)]
        is_finding = len(tops) > 1 and (found > masses.max() - _NOTABLE).any()
        has_more = bool(is_finding and (len(left) or not rounds_left))
    if has_more and not pilot.forced:
        raise NotApplicable("the target has more peaks than its search can follow")
    every = Mixture(np.ones(len(tops)), tops, (_WIDER * spreads).clip(max=_WIDEST))
    return every[masses > masses.max(initial=-np.inf) - _NEGLIGIBLE]


def astray(height: Height, z: Array, heights: Array, known: Array) -> Array:
    """The places of the rows whose way dips toward each of the nearest known points."""
    left, ways = np.arange(len(z)), np.array([[_STEP], [_WAY]])
    for nearest in np.argsort(cdist(z, known), axis=1)[:, :_NEAREST].T:
        if len(left):
            on_the_way = z[left, None] + ways * (known[nearest[left]] - z[left])[:, None]
            left = left[_at_each(height, on_the_way).min(axis=1) < heights[left]]
    return left


def _height(pilot: Pilot, z: Array) -> Array:
    batch = pilot.evaluate(Points(normals=z))
    return np.asarray(np.log(np.abs(batch.weigh(batch.values)[:, 0])) - (z * z).sum(axis=1) / 2)


def _at_each(height: Height, points: Array) -> Array:
    """(m, k) heights of (m, k, d) points, in one call."""
    return height(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def _climbed(height: Height, z: Array) -> tuple[Array, Array]:
    """Where Newton's steps along the axes lead, and the spreads that the curvatures there imply."""
    axes = _STEP * np.eye(z.shape[1])
    stencil = np.vstack([0 * axes[0], axes, -axes])
    for _ in range(_NEWTON_STEPS):
        around = _at_each(height, z[:, None] + stencil)
        here, up, down = np.split(around, [1, 1 + len(axes)], axis=1)
        variances = 1 / np.nan_to_num((2 * here - up - down) / _STEP**2, posinf=0).clip(1)
        steps = variances * np.nan_to_num((up - down) / (2 * _STEP), posinf=0, neginf=0)
        steps /= (np.linalg.norm(steps, axis=1, keepdims=True) / _LONGEST_STEP).clip(1)
        lines = z[:, None] + _STRIDES[:, None] * steps[:, None]
        z = lines[np.arange(len(z)), _at_each(height, lines).argmax(axis=1)]
    return z, np.sqrt(variances)


def _apart(height: Height, reached: Array, known: Array) -> tuple[Array, Array]:
    """Their heights; and whether a valley parts each from all that are known, or higher."""
    others = np.vstack([reached, known])
    between = _at_each(height, reached[:, None] + _WAY * (others - reached[:, None]))
    heights = between.diagonal()
    ranks = np.argsort(np.argsort(-heights))
    is_ahead = np.append(ranks, np.full(len(known), -1)) < ranks[:, None]
    is_joined = between > heights[:, None] - _VALLEY
    return heights, np.asarray(~(is_ahead & is_joined).any(axis=1))
