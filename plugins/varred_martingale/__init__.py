"""Martingale controls: subtract what the order and the size of a simulation's draws explain.

    estimate = mean(Y - b' C),   E[C] = 0 exactly

The controls C need no knowledge of the model. They are sums of each source's draws under slow
waves, counts of its small draws, each draw times the recent past, powers of the draws' weighted
sum, and stand-in queues and stocks that the same draws drive. They help where a replication makes
tens to thousands of draws: queues, inventories, epidemics, paths. Each row is corrected by a fit to
other rows only, so there is no bias. After Henderson and Glynn (2002).
"""

from collections import defaultdict
from dataclasses import dataclass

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
    SharedRows,
    Technique,
    hookimpl,
)
from varred_martingale.draws import Draws
from varred_martingale.fitting import Fit, candidates_for, fit_controls
from varred_martingale.sources import SEQUENCE

_FIT_COST, _FIT_COST_PER_DRAW, _ROW_COST_PER_DRAW = 1e7, 1e5, 15.0
"""Nominal nanoseconds: of a fit to a thousand rows, and of correcting one row."""

_HOPELESS = 0.9
"""A fit that leaves this share of the variance in its own rows gains nothing on others."""
_SHOWN_ROWS, _SHOWN_CONTROLS = 200, 8
_NO_GAIN = "the draws' sums and order explain too little of the result"


@dataclass(frozen=True)
class Martingale(LearntControl):
    """Controls built from a simulation's own draws; for queues, inventories and long paths."""

    name = "martingale"
    order = 20

    def costs(self, rows: int, dimension: int) -> tuple[float, float]:
        fit = _FIT_COST + _FIT_COST_PER_DRAW * dimension * min(rows / 1000, 1)
        return fit, _ROW_COST_PER_DRAW * dimension

    def fit(self, rows: SharedRows) -> Learnt[Control]:
        if not rows.forced and all(max(s.width, s.draws or 0) < SEQUENCE for s in rows.segments):
            raise NotApplicable(f"no input or call draws a sequence of {SEQUENCE} values or more")
        draws, candidates = (
            Draws(rows.batch),
            candidates_for(rows.integrand, rows.segments, rows.batch),
        )
        fit = fit_controls(candidates, draws, np.arange(len(rows.batch)))
        if not rows.forced and fit.unexplained.min() > _HOPELESS:
            raise NotApplicable(_NO_GAIN)
        return Learnt(Corrector(fit), _exhibit(fit, draws))


class Corrector(Control):
    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.cost = sum(control.cost for control in fit.slopes)

    def __call__(self, batch: Batch) -> Array:
        return self._fit.correction(Draws(batch))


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
