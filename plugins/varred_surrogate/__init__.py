"""A surrogate as a control variate: learn a function h near f whose mean is known exactly.

    estimate = mean(f(x) - h(x)) + E[h]

It is unbiased for any h that has not seen the rows that it corrects, and its variance is that of
f - h. Here h is a Gaussian process: a curve of a sum of one-input effects, plus bumps in the few
directions that matter; or a sparse polynomial chaos. It pays where evaluations are costly and f is
smooth, or depends mostly on a few combinations of its inputs.
Oates, Girolami and Chopin (2017); Chernozhukov et al. (2018).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from varred_core import (
    Array,
    Batch,
    Chart,
    Control,
    Exhibit,
    Learnt,
    LearntControl,
    NotApplicable,
    Points,
    SharedRows,
    Summary,
    Technique,
    hookimpl,
)
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.forms import Mix, mixes_without
from varred_surrogate.uncertainty import bulk, unseen_error

_LEAST_ROWS = 24
_MOST_ROWS = 1536
"""That the surrogates learn from, all processes together: the work grows as the cube."""

_ROWS_PER_EXTREME = 10

_PRIORS, _MOST_FOLDS = 3, 24
"""The prior is chosen three times, on two thirds of the units. The coefficients are solved once
for each fold, on all the other folds."""

_WIDEST = 512
"""With more coordinates, a fit takes much time and memory, and seldom gains."""
_MOST_PROCESSES = 3
"""Further targets share them."""
_ROW_COST, _CENTRE_COST, _AXIS_COST = 2000.0, 6.0, 50.0
_FIT_COST, _FIT_COST_PER_ROW = 2e7, 1.2e5
"""Nominal nanoseconds: of a prediction, of each centre and axis in it; of a fit."""

_SHOWN_ROWS, _SHOWN_INPUTS = 200, 8


@dataclass(frozen=True)
class Surrogate(LearntControl):
    """A learnt model of exactly known mean, as a control variate; for costly models."""

    name = "surrogate"
    order = 60
    reads_only_points = True

    def costs(self, rows: int, dimension: int) -> tuple[float, float]:
        return _FIT_COST + _FIT_COST_PER_ROW * rows, _prediction_cost(rows, dimension)

    def fit(self, rows: SharedRows) -> Learnt[Control]:
        points, coordinates, groups = _prepared(rows)
        shared, judges = np.split(np.arange(len(points)), [len(points) * (_PRIORS - 1) // _PRIORS])
        fits = [
            [*mixes_without(points, values, coordinates, shared, [judges])][-1]
            for values in (rows.batch.values[:, targets] for targets in groups)
        ]
        return _learnt(fits, groups, rows.batch, coordinates, _overshoot(fits, points))

    def fit_folds(self, rows: SharedRows) -> Iterator[tuple[Array, Learnt[Control]]]:
        """One factorization serves a third of the folds, so each learns from nearly all rows."""
        points, coordinates, groups = _prepared(rows)
        labels = rows.units % _MOST_FOLDS
        count = labels.max() + 1
        each = int(_MOST_ROWS / np.sqrt(len(groups))) // count
        first = rows.batch.values[:, groups[0][0]]
        starts = [_telling(np.flatnonzero(labels == label), first, each) for label in range(count)]
        for prior in range(_PRIORS):
            shared = np.concatenate(
                [part for at, part in enumerate(starts) if at % _PRIORS != prior]
            )
            by_group = [
                mixes_without(
                    points,
                    rows.batch.values[:, targets],
                    coordinates,
                    shared,
                    starts[prior::_PRIORS],
                )
                for targets in groups
            ]
            overshoot = None
            for label, *fits in zip(range(prior, count, _PRIORS), *by_group, strict=False):
                overshoot = overshoot or _overshoot(fits, points)
                yield labels == label, _learnt(fits, groups, rows.batch, coordinates, overshoot)


class Prediction(Control):
    """The surrogates less their means. `overshoot` is the first one's, past so many `rows`."""

    def __init__(
        self, fits: list[Mix], groups: list[Array], overshoot: tuple[float, float], rows: int
    ) -> None:
        self._fits, self._groups, self._overshoot, self._rows = fits, groups, overshoot, rows
        self.cost = sum(
            _prediction_cost(len(part.coefficients), len(part.process.directions.blends))
            for part in (mix.posterior for mix in fits)
        )

    def __call__(self, batch: Batch) -> Array:
        assert batch.points is not None
        columns = np.zeros(batch.values.shape)
        for part, targets in zip(self._fits, self._groups, strict=True):
            columns[:, targets] = batch.weigh(part(batch.points)) - part.mean
        return columns

    def doubt(self, values: Array, residuals: Array, rows: int) -> Array:
        # Less lies past the outermost row as the rows grow in number.
        distance, rise = np.multiply(self._overshoot, min(self._rows / rows, 1))
        return unseen_error(values, residuals, rows, distance, rise)


def _prepared(rows: SharedRows) -> tuple[Points, Coordinates, list[Array]]:
    """The points, how to read them, and the targets that share each process."""
    batch, points = rows.batch, rows.batch.points
    assert points is not None
    if len(batch) < _LEAST_ROWS:
        raise NotApplicable(f"it needs at least {_LEAST_ROWS} rows to learn from")
    if not rows.forced and points.shape[1] > _WIDEST:
        raise NotApplicable(f"the model takes more than {_WIDEST} draws")
    if not rows.forced and batch.weights is not None and np.isin(batch.values, (0, 1)).all():
        raise NotApplicable("tilted rows see too little of the cube to fit an event's surrogate")
    varying = np.flatnonzero(rows.forced | (np.ptp(bulk(batch.weigh(batch.values)), axis=0) > 0))
    if not len(varying):
        raise NotApplicable("the rows leave no error that a surrogate could be trusted to cut")
    groups = np.array_split(varying, min(len(varying), _MOST_PROCESSES))
    return points, Coordinates.of(batch, points, rows.segments), groups


def _telling(rows: Array, target: Array, count: int) -> Array:
    """So many of the rows: the first, which fill the cube evenly, and the later ones' extremes.

    A long run meets tails that its first rows did not, and those then hold most of a fit's error.
    """
    each_end = count // _ROWS_PER_EXTREME
    if len(rows) <= count or not each_end:
        return rows[:count]
    first, later = np.split(rows, [count - 2 * each_end])
    ranked = later[np.argsort(target[later], kind="stable")]
    return np.concatenate([first, ranked[:each_end], ranked[-each_end:]])


def _learnt(
    fits: list[Mix],
    groups: list[Array],
    batch: Batch,
    coordinates: Coordinates,
    overshoot: tuple[float, float],
) -> Learnt[Control]:
    shown = batch[:_SHOWN_ROWS]
    exhibit = partial(_exhibit, fits[0], coordinates, shown.points, shown.values[:, groups[0]])
    return Learnt(Prediction(fits, groups, overshoot, len(batch)), exhibit)


def _overshoot(fits: list[Mix], points: Points) -> tuple[float, float]:
    return fits[0].posterior.process.index.overshoot(points)


def _prediction_cost(centres: int, dimension: int) -> float:
    return _ROW_COST + _CENTRE_COST * centres + _AXIS_COST * dimension


def _exhibit(
    first: Mix,
    coordinates: Coordinates,
    points: Points | None,
    values: Array,
    summary: Summary,
) -> Exhibit:
    assert points is not None
    effects = first.posterior.process.index.effects()
    shares, labels = (effects**2).sum(axis=1), coordinates.labels()
    rows = [(labels[axis], float(shares[axis])) for axis in np.argsort(-shares)[:_SHOWN_INPUTS]]
    x, y = (column[:, 0].tolist() for column in (first(points), values))
    chart = Chart("scatter", "surrogate", "target", x, y)
    text = "The inputs that the surrogate leans on most."
    if first.chaos is not None:
        text += (
            f" It is {first.weight:.0%} a polynomial chaos, of {len(first.chaos.degrees)} terms."
        )
    return Exhibit(text, ("input", "share of the main effects"), rows, chart)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Surrogate()]
