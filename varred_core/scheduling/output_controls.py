"""One learnt model h of the outputs y, as a control for every column c(y) that is made of them.

    estimate = mean(c(y) - c(h(x))) + E c(h)

A threshold's column is a step, which no fit follows, but h is smooth and c makes the step. The last
term comes from many cheap rows of h. Each row gets its own, so the control's mean is exactly zero,
and their noise shows in the interval. What is linear in c has h's exact mean, and needs none.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.evaluation.price import SECOND
from varred_core.laws.nets import net_blocks
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch
from varred_core.probing.facts import Facts
from varred_core.statistics.target import LEAST_EVENTS
from varred_core.techniques.parts import Adjusted
from varred_core.techniques.pilot import SharedRows
from varred_core.techniques.toolkit.controls import Control

_BLUR = special.ndtri((np.arange(5) + 0.5) / 5)
"""c(h) is averaged over these multiples of h's error, so a poor model does no harm."""
_CHEAP_TIME, _CHEAP_SHARE, _LEAST_CHEAP, _MOST_CHEAP = 0.3 * SECOND, 1 / 16, 4, 256
"""For each row's cheap ones: this share of its price, or of that time for all the rows."""
_TRIAL_ROWS, _LEVEL_ROWS, _BLOCK = 4096, 256, 4096
_NEIGHBOURS = 8
"""The rows nearest in h show how large its error is there."""


@dataclass(frozen=True)
class ColumnMap:
    """How a batch's columns follow from the outputs that a model can be learnt of."""

    outputs_of: Callable[[Batch], Array]
    made_from: Callable[[Array], Array]

    @classmethod
    def of(cls, facts: Facts, batch: Batch) -> "ColumnMap | None":
        """None where the columns are the outputs, or are better learnt as they are."""
        if batch.weights is not None or facts.is_comparison:
            return None
        if (estimands := facts.estimands) is not None:
            is_worth_it = batch.raw is not None and estimands.follow_a_model_of_outputs
            found = cls(_raw, estimands.columns) if is_worth_it else None
        else:
            found = None if batch.margin is None else cls(Batch.with_margin, _with_event)
        if found is None:
            return None
        # A reformulation may have put other values in their place.
        made = found.made_from(found.outputs_of(batch))
        return found if np.allclose(made[~batch.failed], batch.values[~batch.failed]) else None

    def rows_of_outputs(self, rows: SharedRows) -> SharedRows:
        outputs = self.outputs_of(rows.batch)
        batch = replace(rows.batch, values=outputs, outputs=outputs)
        return replace(rows, batch=batch, variance_to_beat=np.inf)


@dataclass(frozen=True)
class OutputModel:
    """A control that reads only the points, plus the level that makes it a prediction."""

    control: Control
    level: Array

    @classmethod
    def of(cls, control: Control, training: Batch) -> "OutputModel":
        some = training[:_LEVEL_ROWS]
        return cls(control, (some.values - control(some)).mean(axis=0))

    def __call__(self, points: Points) -> Array:
        blank = Batch(np.zeros((len(points), len(self.level))), points=points)
        return np.asarray(self.level + self.control(blank))


@dataclass(frozen=True)
class _Shared:
    """What the controls of all the folds have in common."""

    columns: ColumnMap
    outputs: Array
    misses: Array
    """(m, k): of those outputs, by models that never saw them."""
    slopes: Array
    """(k, t): the part of each column that is linear in the outputs."""
    variances: Array
    """(t,): what a row's residual would vary by, were it near each threshold as often as is due."""
    cheap: int


class OutputControl(Control):
    def __init__(self, model: OutputModel, error: Array, shared: _Shared) -> None:
        self.model, self._error, self._shared = model, error, shared
        self.cost = (1 + shared.cheap) * model.control.cost

    def __call__(self, batch: Batch) -> Array:
        """It has mean zero only once `adjust` has centred it."""
        assert batch.points is not None
        return self.predict(batch.points)

    def predict(self, points: Points) -> Array:
        return _blurred(self._shared.columns, self.model(points), self._error)

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        assert batch.points is not None
        each, dimension = self._shared.cheap, batch.points.shape[1]
        blocks = net_blocks(len(batch) * each, dimension, _BLOCK, rng)
        means = np.vstack([self._means(block, each) for block in blocks])
        return Adjusted(batch.values - self(batch) + means)

    def doubt(self, values: Array, residuals: Array, rows: int) -> Array:
        """Few rows fall between a threshold and the model's idea of it, and perhaps none."""
        shared = self._shared
        linear = self.model.control.doubt(shared.outputs, shared.misses, rows) @ abs(shared.slopes)
        return np.asarray(
            np.sqrt(linear**2 + (shared.variances - residuals.var(axis=0)).clip(0) / rows)
        )

    def _means(self, points: Points, each: int) -> Array:
        predicted = self.model(points)
        columns = _blurred(self._shared.columns, predicted, self._error)
        columns -= (predicted - self.model.level) @ self._shared.slopes
        return np.asarray(columns.reshape(-1, each, columns.shape[1]).mean(axis=1))


def output_controls(
    folds: Sequence[tuple[Array, Control]], rows: SharedRows, columns: ColumnMap, price: float
) -> Iterator[OutputControl]:
    """From each fold's control of the outputs, and which of their `rows` it has not seen."""
    batch, points = rows.batch, rows.batch.points
    assert points is not None
    models = [OutputModel.of(control, batch[np.flatnonzero(~held)]) for held, control in folds]
    misses = batch.values.copy()
    for (held, _), model in zip(folds, models, strict=True):
        misses[held] -= model(points[np.flatnonzero(held)])
    (trial,) = net_blocks(_TRIAL_ROWS, points.shape[1], _TRIAL_ROWS, rows.rng)
    predicted = models[0](trial)
    blurred = _blurred(columns, predicted, misses.std(axis=0))
    likely = predicted + misses_near(predicted, batch.values - misses, misses, rows.rng)
    has_threshold = (columns.made_from(batch.values) == 0).sum(axis=0) >= LEAST_EVENTS
    variances = has_threshold * (columns.made_from(likely) - blurred).var(axis=0)
    affordable = max(_CHEAP_SHARE * price, _CHEAP_TIME / len(batch)) / models[0].control.cost
    cheap = floor_power_of_two(np.clip(affordable, _LEAST_CHEAP, _MOST_CHEAP))
    shared = _Shared(columns, batch.values, misses, _slopes(predicted, blurred), variances, cheap)
    for (held, _), model in zip(folds, models, strict=True):
        yield OutputControl(model, misses[~held].std(axis=0), shared)


def _blurred(columns: ColumnMap, predicted: Array, error: Array) -> Array:
    return np.asarray(sum(columns.made_from(predicted + z * error) for z in _BLUR) / len(_BLUR))


def _slopes(outputs: Array, columns: Array) -> Array:
    centred = outputs - outputs.mean(axis=0)
    spreads = np.where(np.ptp(outputs, axis=0) > 0, centred.std(axis=0), np.inf)
    slopes = np.linalg.lstsq(centred / spreads, columns - columns.mean(axis=0))[0]
    return np.asarray(slopes / spreads[:, None])


def misses_near(wanted: Array, predicted: Array, misses: Array, rng: np.random.Generator) -> Array:
    """For each wanted prediction, the miss of one of the rows that were predicted nearest to it."""
    found, count = np.empty_like(wanted), min(_NEIGHBOURS, len(misses))
    for output, order in enumerate(np.argsort(predicted, axis=0).T):
        first = np.searchsorted(predicted[order, output], wanted[:, output]) - count // 2
        ranks = first.clip(0, len(order) - count) + rng.integers(count, size=len(wanted))
        found[:, output] = misses[order[ranks], output] * rng.choice([-1, 1], len(wanted))
    return found


def _raw(batch: Batch) -> Array:
    assert batch.raw is not None
    return batch.raw


def _with_event(outputs: Array) -> Array:
    return np.column_stack([outputs[:, 0] > 0, outputs[:, 1:]])
