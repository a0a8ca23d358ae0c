"""Martingale controls: subtract what the order and the size of a simulation's draws explain.

    estimate = mean(Y - b' C),   E[C] = 0 exactly

The controls C need no knowledge of the model. They are sums of each source's draws under slow
waves, counts of its small draws, each draw times the recent past, powers of the draws' weighted
sum, and stand-in queues and stocks that the same draws drive. They help where a replication makes
tens to thousands of draws: queues, inventories, epidemics, paths. Each row is corrected by a fit to
other rows only, so there is no bias. After Henderson and Glynn (2002).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from varred_core import (
    Adjusted,
    Adjustment,
    Array,
    Batch,
    ChangeOfVariables,
    Chart,
    Estimate,
    Estimator,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    Pilot,
    Segment,
    SharedRows,
    Technique,
    hookimpl,
)
from varred_martingale.draws import Draws
from varred_martingale.fitting import Fit, candidates_for, fit_controls
from varred_martingale.folds import cross_fitted
from varred_martingale.sources import SEQUENCE

_FOLDS, _FEW_FOLDS, _MANY_ROWS = 5, 3, 600
"""With many rows, a fit to two thirds is about as good as one to four fifths."""
_MOST_TRAINING_ROWS = 1600
"""More rows would improve the fit by a few percent, and take time in proportion."""
_PILOT_SHARE = 1 / 16
_LEAST_PILOT = 64
_FIT_COST, _FIT_COST_PER_DRAW = 1e7, 1e5
"""Nominal nanoseconds that a fit takes."""
_FIT_SHARE = 0.2
"""The most of a long run's time that is staked on a fit."""
_SUBTRACTED = 0.98
"""The share of a pilot's fit that a long run subtracts. A fit can be exact on all but a few rows,
and a run that had yet to meet one would otherwise see no variance at all."""
_HOPELESS = 0.9
"""A fit that leaves this share of the variance in its own rows gains nothing on others."""
_SHOWN_ROWS, _SHOWN_CONTROLS = 200, 8
_NO_GAIN = "the draws' sums and order explain too little of the result"


@dataclass(frozen=True)
class Martingale(Adjustment):
    """Controls built from a simulation's own draws; for queues, inventories and long paths."""

    name = "martingale"
    order = 20

    def learn(self, pilot: Pilot) -> Learnt[Estimator]:
        integrand = model = pilot.integrand
        while isinstance(model, ChangeOfVariables):
            model = model.inner
        _require_sequences(integrand, model.segments, forced=pilot.forced)
        stake = _FIT_SHARE * pilot.run_size * integrand.cost
        if not pilot.forced and stake < _FIT_COST + _FIT_COST_PER_DRAW * model.dimension:
            raise NotApplicable("the run would be over before its controls had been fitted")
        rows = np.clip(pilot.run_size * _PILOT_SHARE, _LEAST_PILOT, _MOST_TRAINING_ROWS)
        batch = pilot.sample(int(rows))[1][:_MOST_TRAINING_ROWS]
        draws = Draws(batch)
        candidates = candidates_for(integrand, model.segments, batch)
        fit = fit_controls(candidates, draws, np.arange(len(batch)))
        if not pilot.forced and fit.unexplained.min() > _HOPELESS:
            raise NotApplicable(_NO_GAIN)
        return Learnt(Corrector(fit), _exhibit(fit, draws))

    def cross_fit(self, rows: SharedRows) -> Learnt[Estimate]:
        _require_sequences(rows.integrand, rows.segments, forced=rows.forced)
        draws = Draws(rows.batch)
        folds = rows.units % (_FOLDS if len(rows.batch) < _MANY_ROWS else _FEW_FOLDS)
        candidates = candidates_for(rows.integrand, rows.segments, rows.batch)
        values = rows.batch.weigh(rows.batch.values)
        corrected = values.copy()
        seen: list[Array] = []
        for fold in np.unique(folds):
            training = np.flatnonzero(folds != fold)[:_MOST_TRAINING_ROWS]
            fit = fit_controls(candidates, draws, training)
            if not (seen or rows.forced) and fit.unexplained.min() > _HOPELESS:
                raise NotApplicable(_NO_GAIN)
            corrected[folds == fold] -= fit.correction(draws)[folds == fold]
            seen.append(fit.left)
        estimate = cross_fitted(values, corrected, rows.units, np.mean(seen, axis=0))
        return Learnt(estimate, _exhibit(fit, draws))


class Corrector(Estimator):
    """Subtracts a pilot's fit from each row of a long run."""

    reads_draws = True

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.cost = sum(control.cost for control in fit.slopes)

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        correction = self._fit.correction(Draws(batch))
        return Adjusted(batch.weigh(batch.values) - _SUBTRACTED * correction)


def _require_sequences(integrand: Integrand, segments: Sequence[Segment], *, forced: bool) -> None:
    if not integrand.complete:
        raise NotApplicable("the proposal leaves out a region that a control's mean includes")
    if not forced and all(max(s.width, s.draws or 0) < SEQUENCE for s in segments):
        raise NotApplicable(f"no input or call draws a sequence of {SEQUENCE} values or more")


def _exhibit(fit: Fit, draws: Draws) -> Exhibit:
    """For the first target: each control's covariance with it, as a share of its variance."""
    target = draws.batch.weigh(draws.batch.values)[:, 0]
    spread = target.std() or 1.0
    standard = (target - target.mean()) / spread
    shares: dict[str, float] = defaultdict(float)
    for control, slopes in fit.slopes.items():
        shares[control.label] += np.mean(draws.columns(control) @ slopes[:, 0] * standard) / spread
    ranked = sorted(shares.items(), key=lambda item: -abs(item[1]))[:_SHOWN_CONTROLS]
    fitted: Array = fit.correction(draws)[:_SHOWN_ROWS, 0]
    return Exhibit(
        "Controls built from the draws, each of exactly known mean.",
        ("control", "share of the variance"),
        [(label, round(float(share), 3)) for label, share in ranked],
        Chart(
            "scatter", "fitted controls", "target", fitted.tolist(), target[:_SHOWN_ROWS].tolist()
        ),
    )


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Martingale()]
