"""Martingale controls: subtract what the order and the size of a simulation's draws explain.

    estimate = mean(Y - b' C),   E[C] = 0 exactly

The controls C need no knowledge of the model. They are sums of each source's draws under slow
waves, each draw times the recent past, powers of the draws' weighted sum, and stand-in queues and
stocks that the same draws drive. They help where a replication makes tens to thousands of draws:
queues, inventories, epidemics, paths. After Henderson and Glynn (2002).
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
from varred_martingale.draws import Draws, Feature
from varred_martingale.fitting import fit_slopes
from varred_martingale.sources import SEQUENCE, name_of, sources_of
from varred_martingale.sums import Total

_FIT_COST, _FIT_COST_PER_DRAW, _FIT_COST_PER_VALUE = 1e7, 1e4, 60.0
_ROW_COST, _ROW_COST_PER_DRAW = 200.0, 20.0
"""Nominal nanoseconds: of a fit, and of correcting one row."""

_HOPELESS = 0.9
"""A fit that leaves this share of the variance in its own rows gains nothing on others."""
_SHOWN_ROWS, _SHOWN_CONTROLS = 200, 8


@dataclass(frozen=True)
class Martingale(LearntControl):
    """Controls built from a simulation's own draws; for queues, inventories and long paths."""

    name = "martingale"
    order = 20

    def costs(self, rows: int, dimension: int) -> tuple[float, float]:
        fit = _FIT_COST + (_FIT_COST_PER_DRAW + _FIT_COST_PER_VALUE * rows) * dimension
        return fit, _ROW_COST + _ROW_COST_PER_DRAW * dimension

    def fit(self, rows: SharedRows) -> Learnt[Control]:
        if not rows.forced and all(max(s.width, s.draws or 0) < SEQUENCE for s in rows.segments):
            raise NotApplicable(f"no input or call draws a sequence of {SEQUENCE} values or more")
        draws, targets = Draws(rows.batch), rows.batch.weigh(rows.batch.values)
        if any(segment.columns.stop > draws.points.shape[1] for segment in rows.segments):
            raise NotApplicable("the plan's rows do not show the draws behind them")
        sources = sources_of(rows.segments, rows.integrand.draw_moments()[0])
        control = Correction(fit_slopes(draws, sources, _totals(rows)))
        left = (targets - control.of(draws)).var(axis=0)
        if not rows.forced and (left >= _HOPELESS * targets.var(axis=0)).all():
            raise NotApplicable("the draws' sums and order explain too little of the result")
        return Learnt(control, _exhibit(control, draws, targets[:, 0]))


class Correction(Control):
    """b' C, from the (k, t) slopes of each feature."""

    def __init__(self, slopes: dict[Feature, Array]) -> None:
        self.slopes, self.cost = slopes, sum(feature.cost for feature in slopes)

    def __call__(self, batch: Batch) -> Array:
        return self.of(Draws(batch))

    def of(self, draws: Draws) -> Array:
        parts = (draws.columns(feature) @ slopes for feature, slopes in self.slopes.items())
        return sum(parts, np.zeros(draws.batch.values.shape))


def _totals(rows: SharedRows) -> list[Total]:
    """Those of the first system, and then of any others."""
    count, own = 0 if rows.batch.totals is None else rows.batch.totals.shape[1], len(rows.segments)
    return [
        Total(column, name_of(rows.segments[column % own]), column % own if column >= own else None)
        for column in range(count)
    ]


def _exhibit(control: Correction, draws: Draws, target: Array) -> Exhibit:
    """Each feature's covariance with the target, as a share of its variance."""
    spread = target.std() or 1.0
    standard = (target - target.mean()) / spread
    shares: dict[str, float] = defaultdict(float)
    for feature, slopes in control.slopes.items():
        shares[feature.label] += np.mean(draws.columns(feature) @ slopes[:, 0] * standard) / spread
    ranked = sorted(shares.items(), key=lambda item: -abs(item[1]))[:_SHOWN_CONTROLS]
    fitted = control.of(draws)[:_SHOWN_ROWS, 0]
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
