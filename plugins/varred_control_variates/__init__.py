"""Control variates: subtract what quantities of known mean can explain.

    estimate = mean(X) - b' (mean(C) - E[C]),   b = Cov(C)^-1 Cov(C, X)

The variance falls by 1 - R^2. The controls are the declared auxiliaries; without any, they are
a weighted sum of the model's draws. A pilot fits b, and a run with enough units refits it on those
units, since the best b for pairs or Sobol' points is not the one for single rows. Lavenberg
and Welch (1981); Hickernell, Lemieux and Owen (2005).
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from varred_control_variates.controls import Controls, DeclaredControls, DrawControls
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
    NotApplicable,
    Pilot,
    SequenceSampler,
    Summary,
    Technique,
    hookimpl,
)

_SHOWN_ROWS = 200
_REPLICATES_PER_CONTROL, _UNITS_PER_CONTROL = 5, 150
"""For a refit on the run's own units. With fewer, its bias shows."""
_MOST_REFITTED = 3
"""A few replicates cannot fit more slopes, so they then fit one, of the pilot's combination."""
_PILOT_SHARE, _LEAST_PILOT, _MOST_PILOT = 1 / 64, 24, 1024
_ROWS_PER_SLOPE = 6
"""With fewer in the pilot, a slope adds more noise than it is likely to remove."""
_NEARLY_ALL = 0.9  # of the target's variance
_RESOLUTION, _CONSTANT, _COLLINEAR = 1e-11, 1e-12, 1e-6
"""Relative spreads that are only rounding: of a control's mean, of its rows, of a combination."""
_NEEDLESS = "the design already removes what controls from the draws would"


@dataclass(frozen=True)
class ControlVariates(Adjustment):
    """Regression on quantities of known mean: declared auxiliaries, or the draws."""

    name = "control-variates"
    order = 10
    pays_from = 8192
    yields_to_sequences = True

    controls: Literal["auto", "declared", "draws"] = "auto"

    def learn(self, pilot: Pilot) -> Learnt[Estimator]:
        if not pilot.integrand.complete:
            raise NotApplicable("the proposal leaves out a region that a control's mean includes")
        has_means = any(variable.mean is not None for variable in pilot.variables)
        if not (pilot.forced or pilot.budget or has_means):
            raise NotApplicable("no auxiliary has a known mean")
        replicated = isinstance(pilot.sampler, SequenceSampler)
        is_doubtful = replicated and not (pilot.forced or pilot.rationed)
        if is_doubtful and pilot.reformulated and not has_means:
            raise NotApplicable(_NEEDLESS)
        rows = np.clip(_PILOT_SHARE * pilot.run_size, _LEAST_PILOT, _MOST_PILOT)
        batch = pilot.sample(int(rows))[1]
        declared = [
            variable
            for variable in pilot.variables
            if variable.mean is not None and variable.is_in(batch)
        ]
        controls: Controls
        if declared and self.controls != "draws":
            controls = DeclaredControls(declared, batch)
        elif self.controls == "declared":
            raise NotApplicable("no auxiliary has a known mean")
        elif is_doubtful and (pilot.reformulated or not _is_nearly_linear(batch)):
            raise NotApplicable(_NEEDLESS)
        else:
            controls, batch = DrawControls.fitted(pilot)
        regression = Regression(controls, batch, replicated=replicated)
        return Learnt(regression, regression.exhibit, controls.rests_on)


def _is_nearly_linear(batch: Batch) -> bool:
    """Only then is a sequence's error mostly that of the draws' own far tails."""
    if not batch.draws:
        return False
    draws, target = np.hstack(batch.draws), batch.values[:, 0]
    covariances = (target - target.mean()) @ draws / len(target)
    # The draws are independent, so the variances that they explain add up.
    return bool(np.nansum(covariances**2 / draws.var(axis=0)) > _NEARLY_ALL * target.var())


class Regression(Estimator):
    """The pilot's fit is subtracted from each row; the run's own fit corrects what is left."""

    def __init__(self, controls: Controls, pilot: Batch, *, replicated: bool) -> None:
        self.controls, self.cost, self.reads_draws = controls, controls.cost, controls.reads_draws
        columns, targets = pilot.weigh(controls.columns(pilot)), pilot.weigh(pilot.values)
        self.slopes = _pilot_slopes(columns, targets)
        self._replicated = replicated
        self._units_needed = _REPLICATES_PER_CONTROL if replicated else _UNITS_PER_CONTROL
        self._refitted = np.eye(len(self.slopes))
        if replicated and len(self.slopes) > _MOST_REFITTED:
            self._refitted = self.slopes[:, :1]
        self._resolution = _RESOLUTION * (columns @ self._refitted).std(axis=0)
        self._scatter = (columns @ self.slopes)[:_SHOWN_ROWS, 0], targets[:_SHOWN_ROWS, 0]

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        columns = batch.weigh(self.controls.columns(batch))
        return Adjusted(
            batch.weigh(batch.values) - columns.dot(self.slopes), columns.dot(self._refitted)
        )

    def estimate(self, summary: Summary) -> Estimate:
        return self._refit(summary)[0]

    def exhibit(self, summary: Summary) -> Exhibit:
        slopes = (self.slopes + self._refitted @ self._refit(summary)[1])[:, 0]
        x, y = self._scatter
        chart = Chart("scatter", "fitted controls", "target", x.tolist(), y.tolist())
        rows = list(zip(self.controls.labels, slopes.tolist(), strict=True))
        return Exhibit(self.controls.description, ("control", "coefficient"), rows, chart)

    def _refit(self, summary: Summary) -> tuple[Estimate, Array]:
        count = self._refitted.shape[1]
        units = summary.counts.sum()
        if units - len(summary.counts) < self._units_needed * count:
            return summary.mean(), np.zeros((count, self.slopes.shape[1]))
        estimate, slopes = summary.regress(self._resolution)
        if self._replicated:
            # Slopes from k units bias the estimate by up to 1/k of a unit's spread. Replicates can
            # lie so close to one curve that this bias outweighs all that the residuals show.
            squared_bias = summary.mean().variance / units
            estimate = replace(estimate, bias=np.sqrt((squared_bias - estimate.variance).clip(0)))
        return estimate, slopes


def _pilot_slopes(columns: Array, targets: Array) -> Array:
    """(c, t) least squares, on no more controls than the rows can carry: the most correlated."""
    x, y = columns - columns.mean(axis=0), targets - targets.mean(axis=0)
    spreads = x.std(axis=0)
    usable = np.flatnonzero(
        np.isfinite(spreads) & (spreads > _CONSTANT * np.abs(columns).max(axis=0))
    )
    x = x[:, usable] / spreads[usable]
    kept = np.argsort(-np.abs(y[:, 0] @ x), kind="stable")[: max(len(x) // _ROWS_PER_SLOPE, 1)]
    slopes = np.zeros((columns.shape[1], targets.shape[1]))
    slopes[usable[kept]] = (
        np.linalg.lstsq(x[:, kept], y, rcond=_COLLINEAR)[0] / spreads[usable[kept], None]
    )
    return slopes


@hookimpl
def varred_techniques() -> list[Technique]:
    return [ControlVariates()]
