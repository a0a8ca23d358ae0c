"""Let adjustments learn from a short run's own rows, and take the best.

An adjustment with no `cross_fit` of its own learns once for each of five folds, from the next two.
No two folds then train on each other, so their errors are uncorrelated, and the units' spread
measures the variance as it would for a fixed adjustment.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np

from varred_core.arrays import Array
from varred_core.choosing import rules
from varred_core.choosing.pilot import Allowance, BudgetedPilot, Sample
from varred_core.choosing.planning import extended
from varred_core.errors import NotApplicable, PluginError, Refuted
from varred_core.evaluation.evaluator import Engine
from varred_core.models.integrand import Batch, innermost
from varred_core.probing.facts import Facts
from varred_core.problems.user_code import user_traceback
from varred_core.running.blocks import strata_of
from varred_core.running.cross_fits import CrossFit, CrossFits
from varred_core.running.plan import Plan
from varred_core.statistics.moments import Moments
from varred_core.statistics.summary import Estimate, Summary
from varred_core.statistics.target import FEW_EVENTS
from varred_core.techniques.parts import Adjusted, Exhibit
from varred_core.techniques.pilot import SharedRows
from varred_core.techniques.technique import Adjustment, Learnt, Technique

_FOLDS = 5
_LEAST_ROWS = 32
_CONTRADICTION = 2 * rules.CONTRADICTION  # errors from few units have Student's long tails


def fits_itself(technique: Technique) -> TypeGuard[Adjustment]:
    return (
        isinstance(technique, Adjustment) and type(technique).cross_fit is not Adjustment.cross_fit
    )


def can_be_cross_fitted(plan: Plan) -> bool:
    """Every unit must be unbiased by itself, and every control's mean still be known."""
    return plan.estimator is None and len(strata_of(plan)) == 1 and plan.integrand.complete


@dataclass(frozen=True)
class CrossFitter:
    facts: Facts
    engine: Engine
    plan: Plan
    adjustments: tuple[Adjustment, ...]
    forced: bool

    def __call__(self, batch: Batch, units: Array, unfitted: Estimate) -> CrossFits:
        if len(batch) < _LEAST_ROWS or units.max() < _FOLDS:
            return CrossFits()
        # A target that nearly always takes one value shows a fit nothing.
        sparse = (batch.values != np.median(batch.values, axis=0)).sum(axis=0) < FEW_EVENTS
        if sparse.all():
            return CrossFits()
        fits: list[CrossFit] = []
        obstacles, failures = {}, {}
        for technique in self.adjustments:
            to_beat = min((fit.learnt.part.variance[0] for fit in fits), default=math.inf)
            try:
                learnt = self._fit(technique, batch, units, to_beat)
                fitted = _merged(learnt.part, unfitted, sparse)
                fits.append(_judged(technique, replace(learnt, part=fitted), unfitted))
            except NotApplicable as obstacle:
                obstacles[technique.name] = obstacle
            except Refuted:
                raise
            except Exception as error:
                if self.forced:
                    message = f"{technique.name} failed:\n{user_traceback(error)}"
                    raise PluginError(message) from None
                failures[technique.name] = error
        best = max(fits, key=lambda fit: fit.gain, default=None)
        worthwhile = best is not None and (self.forced or _is_worth_it(best, unfitted))
        return CrossFits(best if worthwhile else None, tuple(fits), obstacles, failures)

    def _fit(
        self, technique: Adjustment, batch: Batch, units: Array, to_beat: float
    ) -> Learnt[Estimate]:
        integrand, rng = self.plan.integrand, self.engine.rng(f"cross-fit {technique.name}")
        # Changes of variables have no segments: the points are those of the model inside them.
        segments, variables = innermost(integrand).segments, self.facts.variables
        rows = SharedRows(batch, units, segments, integrand, variables, self.forced, rng, to_beat)
        return technique.cross_fit(rows) or self._fold_by_fold(technique, rows)

    def _fold_by_fold(self, technique: Adjustment, rows: SharedRows) -> Learnt[Estimate]:
        batch, folds, parts = rows.batch, rows.units % _FOLDS, []
        for fold in range(_FOLDS):
            is_training = np.isin((folds - fold) % _FOLDS, range(1, _FOLDS // 2 + 1))
            plan = extended(self.plan, technique, _FoldPilot(self, technique, rows, is_training))
            if plan.estimator is None or plan.estimator.probabilities is not None:
                raise NotApplicable("it needs a run of its own")
            parts.append(plan.estimator.adjust(batch[folds == fold], rows.rng))
        summary = _summary_by_unit(parts, rows.units[np.argsort(folds, kind="stable")])
        shown = dict(plan.exhibits).get(technique.name)
        exhibit = shown if shown is None or isinstance(shown, Exhibit) else shown(summary)
        assert plan.estimator is not None
        rests_on = plan.rests_on[len(self.plan.rests_on) :]
        return Learnt(plan.estimator.estimate(summary), exhibit, rests_on)


class _FoldPilot(BudgetedPilot):
    """Its sample is some of a run's rows. They are copied only for a technique that asks."""

    def __init__(
        self, fitter: CrossFitter, technique: Technique, rows: SharedRows, is_training: Array
    ) -> None:
        allowance = Allowance(len(rows.batch) * rows.integrand.evaluations, 0, fitter.forced)
        super().__init__(fitter.facts, fitter.engine, fitter.plan, technique.name, allowance, None)
        self._batch, self._is_training = rows.batch, is_training

    def sample(self, rows: int) -> Sample:
        training = self._batch[np.flatnonzero(self._is_training)]
        if training.points is None:
            raise NotApplicable("the plan's rows do not show their points")
        return training.points, training


def _summary_by_unit(parts: list[Adjusted], units: Array) -> Summary:
    """`units` labels the rows of all the parts, in turn."""
    values = np.vstack([part.values for part in parts])
    controls = [part.controls for part in parts if part.controls is not None]
    columns = np.hstack([values, np.vstack(controls)]) if controls else values
    by_unit = columns[np.argsort(units, kind="stable")]
    means = by_unit.reshape(units.max() + 1, -1, columns.shape[1]).mean(axis=1)
    moments = Moments.of(means.T, columns.shape[1] - values.shape[1])
    return Summary(moments, np.ones(1), len(units))


def _merged(fitted: Estimate, unfitted: Estimate, left_alone: Array) -> Estimate:
    pairs = {key: (getattr(unfitted, key), value) for key, value in vars(fitted).items()}
    return Estimate(**{key: np.where(left_alone, *pair) for key, pair in pairs.items()})


def _judged(technique: Technique, learnt: Learnt[Estimate], unfitted: Estimate) -> CrossFit:
    fitted = learnt.part
    if not (np.isfinite(fitted.value).all() and np.isfinite(fitted.variance).all()):
        raise PluginError("its arithmetic gave NaN or infinity")
    error = math.sqrt(unfitted.variance[0] + fitted.variance[0])
    allowed = _CONTRADICTION * error + rules.ROUNDING * abs(unfitted.value[0])
    if abs(fitted.value[0] - unfitted.value[0]) > allowed:
        raise NotApplicable("its estimate contradicts the unadjusted one")
    gain = np.float64(unfitted.variance[0]) / fitted.variance[0] if unfitted.variance[0] else 1.0
    return CrossFit(technique, learnt, float(gain))


def _is_worth_it(fit: CrossFit, unfitted: Estimate) -> bool:
    """Few units may agree by luck. How far the fit moves their mean then shows their true error."""
    fitted = fit.learnt.part
    gap = (fitted.value[0] - unfitted.value[0]) ** 2
    squared_error = np.clip(gap, unfitted.variance[0], rules.LUCKY_GAIN * unfitted.variance[0])
    return bool(squared_error > rules.WORTH_FITTING * fitted.variance[0])
