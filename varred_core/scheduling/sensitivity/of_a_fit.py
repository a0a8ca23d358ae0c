"""Indices from a learnt model h, corrected by the residuals r = f - h of rows that it never saw.

Each part of the variance is the squared length of a projection P of f:

    |P f|^2 = |P h|^2 + 2 E[r P h] + |P r|^2

Cheap rows of h give the first term, and the run's own rows the second. The last lies between 0 and
the variance of r, which is how the fit's error enters the interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.laws.nets import net_blocks
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch
from varred_core.scheduling.output_controls import OutputControl, OutputModel
from varred_core.scheduling.sensitivity.groups import Group
from varred_core.scheduling.sensitivity.indices import Function, Indices, picked_and_frozen, swapped
from varred_core.scheduling.stages.stage import Stage
from varred_core.techniques.toolkit.controls import Control, LearntControl

_LEAST_UNITS, _MOST_ROWS = 12, 2048
_LEAST_PAIRS, _MOST_PAIRS = 32, 8192
"""Of cheap rows, for each unit."""
_PAIRS_PER_ROW, _LEAST_ROWS = 8, 16
"""A unit's own rows then take no more time than its cheap ones."""
_PARTNERS = 2
"""Cheap rows that stand for all the values which a row's other coordinates could have had."""


@dataclass(frozen=True)
class _Unit:
    """Some rows, with the model that has not seen them."""

    model: Function
    points: Points
    residuals: Array


class HeldOut:
    """A stage's rows, beside what its fit makes of them."""

    def __init__(self, stage: Stage, output: int | None) -> None:
        """`output` is the raw output that the indices are of; or None, for the first column."""
        folds, kept = stage.plan.folds, stage.kept()
        assert folds is not None
        assert kept is not None
        units = (kept.units if folds.units is None else folds.units)[:_MOST_ROWS]
        batch, count = kept.batch[: len(units)], len(folds.estimators)
        assert batch.points is not None
        y = subject_of(batch, output)
        self._scale = float(np.abs(y - y.mean()).max())
        labels, self._units = units % (count * math.ceil(_LEAST_UNITS / count)), list[_Unit]()
        for label in np.unique(labels):
            control, rows = folds.estimators[label % count], np.flatnonzero(labels == label)
            assert isinstance(control, Control)
            model = self._model(control, batch, y.mean(), output)
            residuals = (y[rows] - y.mean()) / self._scale - model(batch.points[rows])
            self._units.append(_Unit(model, batch.points[rows], residuals))
        self._cost = (control.model.control if isinstance(control, OutputControl) else control).cost
        self._squares = np.concatenate([unit.residuals for unit in self._units]) ** 2
        self._variance = np.var(y / self._scale)

    @classmethod
    def of(cls, stage: Stage, output: int | None) -> "HeldOut | None":
        """None, unless the stage's control is a model of the subject that runs by itself."""
        fit, kept = (None, *stage.plan.techniques)[-1], stage.kept()
        if not (stage.plan.folds and isinstance(fit, LearntControl) and fit.reads_only_points):
            return None
        if kept is None or (
            output is not None and not isinstance(stage.plan.estimator, OutputControl)
        ):
            return None
        return cls(stage, output) if np.ptp(subject_of(kept.batch, output)) else None

    @property
    def unexplained(self) -> float:
        """The share of the variance that the fit leaves."""
        return float(self._squares.mean() / self._variance)

    @property
    def rows(self) -> int:
        return len(self._squares)

    def indices(
        self, groups: Sequence[Group], time: float, confidence: float, rng: np.random.Generator
    ) -> Indices | None:
        """In about so many nominal nanoseconds; None if those are too few."""
        affordable = time / self._cost / (len(groups) + 2) / len(self._units)
        if affordable < _LEAST_PAIRS:
            return None
        pairs = floor_power_of_two(min(affordable, _MOST_PAIRS))
        parts, variances = zip(
            *(_parts(unit, groups, pairs, rng) for unit in self._units), strict=True
        )
        found = Indices.of(np.array(parts), np.array(variances), confidence)
        error = self._squares.std() / math.sqrt(self.rows) * special.ndtri((1 + confidence) / 2)
        left, most = (self._squares.mean() + np.array([0, error])) / np.mean(variances)
        # What a fit misses is mostly interplay, among the inputs that matter most.
        likely = np.outer([0, left], found.value[1].clip(0, 1))
        return Indices(found.value + likely, found.low, found.high + most)

    def _model(self, control: Control, batch: Batch, centre: float, output: int | None) -> Function:
        """Of the subject's deviations from the centre, in units of the scale."""
        if not isinstance(control, OutputControl):
            model, column = OutputModel.of(control, batch), 0
        elif output is None:
            return lambda points: (control.predict(points)[:, 0] - centre) / self._scale
        else:
            model, column = control.model, output
        return lambda points: (model(points)[:, column] - centre) / self._scale


def subject_of(batch: Batch, output: int | None) -> Array:
    if output is None or batch.raw is None:
        return (batch.values if batch.outputs is None else batch.outputs)[:, 0]
    return batch.raw[:, output]


def _parts(
    unit: _Unit, groups: Sequence[Group], pairs: int, rng: np.random.Generator
) -> tuple[Array, float]:
    model, (rows, dimension) = unit.model, unit.points.shape
    (cheap,) = net_blocks(pairs, 2 * dimension, pairs, rng)
    parts, variance = picked_and_frozen(model, model, cheap, groups)
    rows = min(rows, max(pairs // _PAIRS_PER_ROW, _LEAST_ROWS))
    own = np.tile(unit.points.uniforms[:rows], (_PARTNERS, 1))
    residuals = np.tile(unit.residuals[:rows], _PARTNERS)
    other = Points.random(rng, _PARTNERS * rows, dimension).uniforms
    at_own, at_other = model(Points(own)), model(Points(other))
    projections = [
        [model(Points(mixed)) - at_other for mixed in swapped(other, own, groups)],
        [at_own - model(Points(mixed)) for mixed in swapped(own, other, groups)],
    ]
    parts += 2 * np.array(projections) @ residuals / len(own)
    return parts, variance + float(np.mean(residuals * (2 * at_own + residuals)))
