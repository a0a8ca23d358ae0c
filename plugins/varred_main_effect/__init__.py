"""The main effect of the leading direction, as a control for the tails that a design leaves.

    estimate = mean(f - g(t)) + E[g],   t = v'z ~ N(0, 1)

Once a rotation has put nearly all of the target in one direction v, a sequence's error comes from
the few rows at the far ends of that direction, and its variance falls only as n^-2 (Owen 2006).
g is a broken line through the target's values along v, out to where no row goes. Its mean is exact,
and it takes most of those rows' error away. It helps with payoffs that grow without bound.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from varred_core import (
    Adjusted,
    Adjustment,
    Array,
    Batch,
    Chart,
    Estimate,
    Estimator,
    Exhibit,
    Learnt,
    ModelError,
    NotApplicable,
    Pilot,
    Points,
    SequenceSampler,
    Summary,
    Technique,
    hookimpl,
)

_KNOTS = np.linspace(-6, 6, 25)  # the design removes whatever a finer line would add
_CHANCES = special.softmax(-(_KNOTS**2) / 2)
_PAIRS = 2  # of mirrored lines, on which the other directions' slopes cancel
_LEAST_SHARE = 0.95  # of the variance: with less, the error lies in the other directions
_FEW_ROWS, _MISSED_ROWS = 16, 1.5
"""Near a knot: with under one for each replicate, their spread may not show a misfit there; and so
many rows' worth of it, at two standard errors, is all that may go unseen."""
_ROW_COST, _COORDINATE_COST = 20.0, 0.5  # nominal nanoseconds
_NO_ONE_DIRECTION = "it needs a rotation whose first direction holds nearly all of the variance"


class MainEffect(Adjustment):
    """The target's trend along its leading direction, as a control; for options on paths."""

    name = "main-effect"
    order = 12
    pays_from = 8192

    def learn(self, pilot: Pilot) -> Learnt[Estimator]:
        follows_a_rotation = pilot.reformulated and isinstance(pilot.sampler, SequenceSampler)
        if not (pilot.integrand.dimension and (follows_a_rotation or pilot.forced)):
            raise NotApplicable(_NO_ONE_DIRECTION)
        direction, lines = _along_the_first_coordinate(pilot)
        effect = lines.mean(axis=1)
        explained = _CHANCES @ (effect[:, 0] - _CHANCES @ effect[:, 0]) ** 2
        left = _CHANCES @ lines[:, :, 0].var(axis=1, ddof=1)
        if not (pilot.forced or explained > _LEAST_SHARE * (explained + left)):
            raise NotApplicable(_NO_ONE_DIRECTION)
        chart = Chart("scatter", "leading direction", "target", [*_KNOTS], [*effect[:, 0]])
        text = "The target's trend along the leading direction is taken out of each row."
        return Learnt(BrokenLine(direction, lines), Exhibit(text, chart=chart))


class BrokenLine(Estimator):
    """Through the mean of (knots, lines, t) targets along a unit direction, and straight on."""

    reads_draws = True

    def __init__(self, direction: Array, lines: Array) -> None:
        self.direction, self.cost = direction, _ROW_COST + _COORDINATE_COST * len(direction)
        values = lines.mean(axis=1)
        self._misfits = np.abs(np.diff(lines, 2, axis=0)).max(axis=1) / 2
        self._slopes, inner = np.diff(values, axis=0) / np.diff(_KNOTS)[:, None], _KNOTS[1:-1]
        intercepts = values[:-1] - self._slopes * _KNOTS[:-1, None]
        excesses = stats.norm.pdf(inner) - inner * stats.norm.sf(inner)  # E max(t - knot, 0)
        mean = intercepts[0] + excesses @ np.diff(self._slopes, axis=0)
        self._intercepts = intercepts - mean

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        assert batch.points is not None
        scores = batch.points.normals @ self.direction
        pieces = _KNOTS[1:-1].searchsorted(scores)
        control = self._intercepts[pieces] + self._slopes[pieces] * scores[:, None]
        return Adjusted(batch.values - control)

    def estimate(self, summary: Summary) -> Estimate:
        """A far jump is a ramp in the line. That hides it from the scouts, and is yet not exact."""
        rows = summary.rows * _CHANCES[1:-1, None]
        unseen = np.where(rows < _FEW_ROWS, rows.clip(max=_MISSED_ROWS), 0) / summary.rows
        return replace(summary.mean(), bias=(unseen * self._misfits).max(axis=0))


def _along_the_first_coordinate(pilot: Pilot) -> tuple[Array, Array]:
    """Its direction among the model's own normal scores, and (knots, lines, t) targets along it."""
    feet = pilot.rng.standard_normal((_PAIRS, pilot.integrand.dimension))
    lines = np.tile(np.vstack([feet, -feet]), (len(_KNOTS), 1, 1))
    lines[:, :, 0] = _KNOTS[:, None]
    try:
        batch = pilot.evaluate(Points(normals=np.concatenate(lines)))
    except ModelError:
        raise NotApplicable("the model fails far out in its inputs' tails") from None
    if batch.weights is not None or batch.points is None:
        raise NotApplicable("it needs unweighted rows that show their draws")
    span = batch.points.normals[-1] - batch.points.normals[2 * _PAIRS - 1]
    return span / np.linalg.norm(span), batch.values.reshape(*lines.shape[:2], -1)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [MainEffect()]
