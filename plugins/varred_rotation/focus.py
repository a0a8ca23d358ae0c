"""Focus: a rotation, with more rows where the target is noisier along its leading direction.

    t = G(y),   weight = G'(y),   so that the density of rows follows s(t) = sd(f | t)

A sequence integrates the trend along the leading direction t almost exactly. Its error comes from
the spread s(t) that the other directions leave, and rows in proportion to s make that least, as in
Neyman's (1934) allocation. An option that is worthless on half of its paths gets few rows there.
The far tails keep their fair share, and all else half of it, so no weight exceeds 2.
"""

import numpy as np
from scipy import special

from varred_core import (
    Array,
    Batch,
    ChangeOfVariables,
    Chart,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    Pilot,
    Points,
    Reformulation,
)
from varred_rotation.directions import important_directions
from varred_rotation.rotated import Rotated, fresh_normals

MOST_DIMENSIONS = 256  # the first rows show no direction among more
_FEWEST_ROWS, _MOST_ROWS, _PILOT_SHARE = 1024, 8192, 1 / 1024
_LEAST_FLAT = 1 / 4  # of the rows, at a bound: with fewer, s varies too little
_LEAST_SUPPORT = 24  # rows that carry the variance: a rare event or a long tail needs a tilt
_LEAST_LEFT = 0.03  # of the variance, around the trend: with less, the error is the trend's own
_LEAST_GAIN = 1.25  # in variance
_SCORES, _BANDWIDTH = np.linspace(-4, 4, 65), 0.2  # where s is estimated, and over what width
_EDGES = np.concatenate([[0], special.ndtr((_SCORES[1:] + _SCORES[:-1]) / 2), [1]])
_CHANCES = np.diff(_EDGES)
_KERNEL = np.exp(-(((_SCORES - _SCORES[:, None]) / _BANDWIDTH) ** 2) / 2)
_RESERVED = np.interp(np.abs(_SCORES), [2, 2.5], [1 / 2, 1])
"""The density that each score gets in any case: in full in the tails, where rare events lie."""
_CELLS = 4096
_ROW_COST = 10.0  # nominal nanoseconds


class Focus(Reformulation):
    """A rotation with more rows where the noise is; for payoffs that are often nil."""

    name = "focus"
    order = 58
    pays_from = 2**16

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        if not 2 <= pilot.integrand.dimension <= MOST_DIMENSIONS:
            raise NotApplicable(f"it covers 2 to {MOST_DIMENSIONS} dimensions")
        if not pilot.forced:
            _require_a_noisy_payoff(*pilot.sample(_FEWEST_ROWS))
        rotated = Rotated(pilot.integrand, important_directions(pilot)[0])
        rows = np.clip(_PILOT_SHARE * pilot.run_size, _FEWEST_ROWS, _MOST_ROWS)
        points, batch = pilot.sample(int(rows))
        target = batch.weigh(batch.values)[:, 0]
        variances = _variances_along(points.normals @ rotated.leading_direction, target)
        spreads = np.sqrt(variances) if variances.any() else np.ones(len(variances))
        density = _RESERVED + (1 - _CHANCES @ _RESERVED) * spreads / (_CHANCES @ spreads)
        if not pilot.forced:
            _require_noise_left(variances, target)
            if not _CHANCES @ variances > _LEAST_GAIN * _CHANCES @ (variances / density):
                raise NotApplicable("the target is about as noisy all along its leading direction")
        chart = Chart("scatter", "leading direction", "rows per fair row", [*_SCORES], [*density])
        text = "Along the leading direction, more rows go where the target is noisier."
        return Learnt(Focused(rotated, density), Exhibit(text, chart=chart))


class Focused(ChangeOfVariables):
    """G is piecewise linear, and gives the first coordinate this density, relative to its own."""

    def __init__(self, rotated: Rotated, density: Array) -> None:
        super().__init__(rotated.inner)
        self._rotated, self.cost = rotated, rotated.cost + _ROW_COST
        levels = np.concatenate([[0], np.cumsum(_CHANCES * density)])
        starts = np.linspace(0, 1, _CELLS + 1)
        ends = np.interp(starts, levels / levels[-1], _EDGES)
        self._slopes = np.diff(ends) * _CELLS
        self._intercepts = ends[:-1] - self._slopes * starts[:-1]

    def transform(self, points: Points) -> tuple[Points, Array]:
        y = points[:, :1].uniforms
        cells = (y * _CELLS).astype(np.intp)
        weights = self._slopes.take(cells, mode="clip")
        moved = self._intercepts.take(cells, mode="clip") + weights * y
        w = fresh_normals(points)
        w[:, :1] = Points(moved.clip(2.0**-54, 1 - 2.0**-53)).normals
        return Points(normals=self._rotated.turned(w)), weights[:, 0]


def _require_a_noisy_payoff(points: Points, batch: Batch) -> None:
    """As far as the rows show before any is spent on the directions."""
    if batch.values.shape[1] > 1 or batch.weights is not None:
        raise NotApplicable("it is for a single target, with unweighted rows")
    target = batch.values[:, 0]
    flat = max(np.count_nonzero(target == end) for end in (target.min(), target.max()))
    if not _LEAST_FLAT * len(target) < flat < len(target):
        raise NotApplicable("it is for a payoff that is often nil, but not always")
    # Rows would crowd around a few outliers, and their weights could then hide a heavy tail.
    squares = ((target - target.mean()) / np.ptp(target)) ** 2
    if not squares.sum() ** 2 > _LEAST_SUPPORT * (squares @ squares):
        raise NotApplicable("too few of the pilot's rows carry the variance")
    z = points.normals
    scores = z @ np.linalg.solve(z.T @ z + np.eye(z.shape[1]), (target - target.mean()) @ z)
    _require_noise_left(_variances_along(scores / scores.std(), target), target)


def _require_noise_left(variances: Array, target: Array) -> None:
    """A direction that is off by a small angle leaves its square; or across a jump, the angle."""
    is_a_jump = np.isin(target, [target.min(), target.max()]).all()
    if not _CHANCES @ variances > _LEAST_LEFT ** (1 / 2 if is_a_jump else 1) * target.var():
        raise NotApplicable("one direction holds nearly all of the variance")


def _variances_along(scores: Array, target: Array) -> Array:
    """s^2 at the `_SCORES`, from the differences of neighbouring rows (Rice 1984)."""
    order = np.argsort(scores)
    places = _EDGES[1:-1].searchsorted(special.ndtr(scores[order][1:]))
    sums = np.bincount(places, np.diff(target[order]) ** 2 / 2, len(_SCORES))
    return np.asarray(_KERNEL @ sums / (_KERNEL @ np.bincount(places, minlength=len(_SCORES))))
