"""A surrogate as a control variate: learn a function h near f whose mean is known exactly.

    estimate = mean(f(x) - h(x)) + E[h]

It is unbiased for any h that has not seen the rows that it corrects, and its variance is that of
f - h. Here h is a Gaussian process: a curve of a sum of one-input effects, plus bumps in the few
directions that matter. It pays where evaluations are costly and f is smooth, or depends mostly on
a few combinations of its inputs. Oates, Girolami and Chopin (2017); Chernozhukov et al. (2018).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from varred_core import (
    Adjusted,
    Adjustment,
    Array,
    Batch,
    Chart,
    Estimate,
    Estimator,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    Pilot,
    Points,
    SharedRows,
    Technique,
    hookimpl,
)
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.fitting import Fit, fit
from varred_surrogate.folds import FOLDS, Fold, cross_fit
from varred_surrogate.index import Index
from varred_surrogate.uncertainty import bulk, cross_fitted_estimate, least_variance, plain_estimate

_LEAST_ROWS, _LEAST_UNITS = 24, 2 * FOLDS
_MOST_ROWS = 1536
"""That a short run's surrogates learn from, all processes together: the work grows as the cube."""
_WIDEST = 512
"""With more coordinates, a fit takes much time and memory, and seldom gains."""
_TOO_WIDE = f"the model takes more than {_WIDEST} draws"
_MOST_PROCESSES = 3
"""Further targets share them."""
_HOPELESS, _OUTDONE = 3.0, 1.5
"""A fit gets no further folds once it leaves this many times the plain variance, which may be low
by luck; or this many times a rival's, which it must beat in any case."""
_PILOT_ROWS = 512
_ROW_COST, _CENTRE_COST, _AXIS_COST, _FIT_COST = 2000.0, 8.0, 50.0, 1e8
"""Nominal nanoseconds: of a prediction, of each centre and axis in it, and of a fit to a pilot."""
_WORTH_FITTING = 20
"""A long run must take this many times as long as the fit."""
_SHOWN_ROWS, _SHOWN_INPUTS = 200, 8


@dataclass(frozen=True)
class Surrogate(Adjustment):
    """A learnt model of exactly known mean, as a control variate; for costly models."""

    name = "surrogate"
    order = 60

    def cross_fit(self, rows: SharedRows) -> Learnt[Estimate]:
        batch, units = rows.batch, rows.units
        points = _points_to_learn_from(batch, rows.integrand)
        if not rows.forced:
            _require_a_likely_gain(batch, points)
        if units.max() + 1 < _LEAST_UNITS:
            raise NotApplicable(f"it needs at least {_LEAST_UNITS} independent replicates")
        weighted = batch.weigh(batch.values)
        plain, varies = plain_estimate(weighted, units), np.ptp(bulk(weighted), axis=0) > 0
        promising = rows.forced | (varies & (least_variance(weighted) < plain.variance))
        if not promising.any():
            raise NotApplicable("the rows leave no error that a surrogate could be trusted to cut")

        coordinates = Coordinates.of(batch, points, rows.segments)
        groups = _groups(np.flatnonzero(promising))
        most_rows = int(_MOST_ROWS / np.sqrt(len(groups)))
        table, exhibits = _table(plain), []
        for targets in groups:
            group = Batch(batch.values[:, targets], batch.weights)
            folds = cross_fit(points, group.values, units, coordinates, most_rows)
            rival = rows.variance_to_beat if targets[0] == 0 else np.inf
            unfitted = plain.variance[targets]
            estimate, hopeful, fold = _while_hopeful(folds, group, units, unfitted, rival)
            # A plain variance that came out low by luck shows as a gap between the estimates.
            to_beat = np.maximum(unfitted, (estimate.value - plain.value[targets]) ** 2)
            gains = hopeful & (rows.forced | (estimate.variance < to_beat))
            if gains.any():
                table[:, targets[gains]] = _table(estimate)[:, gains]
                exhibits.append(
                    _exhibit(fold.index, coordinates, fold.predicted, group.values[fold.rows])
                )
        if not (exhibits or rows.forced):
            raise NotApplicable("no surrogate predicted the held-out rows well enough to gain")
        return Learnt(Estimate(*table), exhibits[0] if exhibits else None)

    def learn(self, pilot: Pilot) -> Learnt[Estimator]:
        integrand = pilot.integrand
        if not pilot.forced and (
            integrand.cost < _prediction_cost(_PILOT_ROWS, integrand.dimension)
            or integrand.cost * pilot.run_size < _WORTH_FITTING * _FIT_COST
        ):
            raise NotApplicable("running the model is quicker than fitting and running a surrogate")
        if not pilot.forced and integrand.dimension > _WIDEST:
            raise NotApplicable(_TOO_WIDE)
        wanted = int(np.clip(pilot.run_size // 8, _LEAST_ROWS, _PILOT_ROWS))
        batch = pilot.sample(wanted)[1][:_PILOT_ROWS]
        points = _points_to_learn_from(batch, integrand)
        coordinates = Coordinates.of(batch, points, integrand.segments)
        groups = _groups(np.arange(batch.values.shape[1]))
        fits = [fit(points, batch.values[:, targets], coordinates) for targets in groups]
        exhibit = _exhibit(fits[0].process.index, coordinates, fits[0](points), batch.values)
        return Learnt(Residuals(fits, _prediction_cost(len(batch), points.shape[1])), exhibit)


class Residuals(Estimator):
    """Each row less a pilot's surrogate, plus the surrogate's mean."""

    reads_draws = True

    def __init__(self, fits: list[Fit], cost_of_one: float) -> None:
        self._fits, self.cost = fits, cost_of_one * len(fits)
        self._mean = np.concatenate([part.mean for part in fits])

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        assert batch.points is not None  # as they were in the pilot
        predicted = np.hstack([part(batch.points) for part in self._fits])
        return Adjusted(batch.weigh(batch.values - predicted) + self._mean)


def _while_hopeful(
    folds: Iterator[Fold], batch: Batch, units: Array, plain_variance: Array, rival: float
) -> tuple[Estimate, Array, Fold]:
    """From the folds that were worth fitting: the estimate, the hopeful targets, the last fold."""
    fitted = []
    for fold in folds:
        fitted.append(fold)
        estimate = cross_fitted_estimate(fitted, batch, units)
        if estimate.variance[0] > _OUTDONE * rival:
            raise NotApplicable("another adjustment leaves less of the variance")
        hopeful = estimate.variance < _HOPELESS * plain_variance
        if not hopeful.any():
            break
    return estimate, hopeful, fold


def _points_to_learn_from(batch: Batch, integrand: Integrand) -> Points:
    if not integrand.complete:
        raise NotApplicable("the proposal leaves out a region that a surrogate's mean includes")
    if batch.points is None or not batch.points.shape[1]:
        raise NotApplicable("the model's draws cannot be seen")
    if len(batch) < _LEAST_ROWS:
        raise NotApplicable(f"it needs at least {_LEAST_ROWS} rows to learn from")
    return batch.points


def _require_a_likely_gain(batch: Batch, points: Points) -> None:
    if points.shape[1] > _WIDEST:
        raise NotApplicable(_TOO_WIDE)
    if batch.weights is not None and np.isin(batch.values, (0, 1)).all():
        raise NotApplicable("tilted rows see too little of the cube to fit an event's surrogate")


def _groups(targets: Array) -> list[Array]:
    return np.array_split(targets, min(len(targets), _MOST_PROCESSES))


def _table(estimate: Estimate) -> Array:
    return np.array([estimate.value, estimate.variance, estimate.dof, estimate.skewness])


def _prediction_cost(centres: int, dimension: int) -> float:
    return _ROW_COST + _CENTRE_COST * centres + _AXIS_COST * dimension


def _exhibit(index: Index, coordinates: Coordinates, predicted: Array, values: Array) -> Exhibit:
    shares, labels = (index.effects() ** 2).sum(axis=1), coordinates.labels()
    rows = [(labels[axis], float(shares[axis])) for axis in np.argsort(-shares)[:_SHOWN_INPUTS]]
    x, y = (column[:_SHOWN_ROWS, 0].tolist() for column in (predicted, values))
    chart = Chart("scatter", "surrogate", "target", x, y)
    text = "The inputs that the surrogate leans on most."
    return Exhibit(text, ("input", "share of the main effects"), rows, chart)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Surrogate()]
