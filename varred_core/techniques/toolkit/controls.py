"""A learnt control: a function of a row, fitted to other rows, whose mean is exactly zero.

    estimate = mean(f(x) - c(x)),   E[c] = 0

It is unbiased however poor the fit, as long as c has not seen the rows that it corrects. The core
sees to that, decides whether the fit is worth its time, and works out the interval.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import NotApplicable
from varred_core.models.integrand import Batch, innermost
from varred_core.techniques.parts import Adjusted, Estimator
from varred_core.techniques.pilot import Pilot, SharedRows
from varred_core.techniques.technique import Adjustment, Learnt

FOLDS = 3
"""With more, each fit learns from more of the rows, and the time grows in proportion."""

MOST_TRAINING_ROWS = 1536
"""More would improve most fits by a few percent, and take time in proportion or worse."""

_DOUBT = 0.3
"""Of a standard deviation. A larger error in a tail is for the scouts to find."""

_PILOT_SHARE, _LEAST_PILOT = 1 / 16, 64


class Control(Estimator):
    """What a `LearntControl` fits."""

    reads_draws = True

    @abstractmethod
    def __call__(self, batch: Batch) -> Array:
        """(n, t) columns of mean zero, times the rows' weights, that follow the targets."""

    def doubt(self, values: Array, residuals: Array, rows: int) -> Array:
        """(t,): how far off the estimate from so many rows may be where none of them fell.

        `values` and `residuals` are (m, t) samples of those rows, before and after. By default the
        control may be off by a share of the target's spread, in a region of chance 1 / rows.
        """
        return np.asarray(_DOUBT * values.std(axis=0) / rows)

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        return Adjusted(batch.weigh(batch.values) - self(batch))


class LearntControl(Adjustment):
    """An adjustment that is nothing but a fit."""

    reads_only_points: ClassVar[bool] = False
    """Whether its controls need only `batch.points`. They can then be run without the model, so one
    fit to each output serves all its targets, and gives the Sobol' indices."""

    @abstractmethod
    def fit(self, rows: SharedRows) -> Control | Learnt[Control]:
        """Fit to all these rows, or raise `NotApplicable`. `rows.batch.points` are at hand."""

    def costs(self, rows: int, dimension: int) -> tuple[float, float]:
        """Nominal nanoseconds: of one fit to so many rows, and of correcting one row."""
        return 1e6 + 100.0 * rows * dimension, 10.0 * dimension

    def fit_folds(self, rows: SharedRows) -> Iterator[tuple[Array, Control | Learnt[Control]]]:
        """For each fold, which of the rows it holds, and a control that has seen none of them.

        Of k folds, fold j holds the units that are j modulo k. Override it where fits share work.
        """
        for fold in range(FOLDS):
            held_out = rows.units % FOLDS == fold
            yield held_out, self.fit(rows[np.flatnonzero(~held_out)[:MOST_TRAINING_ROWS]])

    def learn(self, pilot: Pilot) -> Estimator | Learnt[Estimator]:
        """One fit, for a run on other rows."""
        integrand = pilot.integrand
        wanted = np.clip(pilot.run_size * _PILOT_SHARE, _LEAST_PILOT, MOST_TRAINING_ROWS)
        batch = pilot.sample(int(wanted))[1][:MOST_TRAINING_ROWS]
        segments, units = innermost(integrand).segments, np.arange(len(batch))
        rows = SharedRows(
            batch, units, segments, integrand, pilot.variables, pilot.forced, pilot.rng
        )
        require_known_means(rows)
        return self.fit(rows)


def require_known_means(rows: SharedRows) -> None:
    """A function of the points has a known mean only if the rows show them, and cover them all."""
    if not rows.integrand.complete:
        raise NotApplicable("the proposal leaves out a region that a control's mean includes")
    if rows.batch.points is None or not rows.batch.points.shape[1]:
        raise NotApplicable("the model's draws cannot be seen")
