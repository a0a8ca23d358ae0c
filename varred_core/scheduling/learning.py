"""Which adjustments learn from a stage's own rows, and which of their fits the stage goes on with.

A fit is weighed against the price of the rows. Where they are worth more than the folds' extra
fits, it is cross-fitted, and they count. Where they are cheap, it is fitted once, and races on new
rows. Where even that would take too much of the run's time, it is left out.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from varred_core.errors import NotApplicable, PluginError, Refuted
from varred_core.evaluation.evaluator import Evaluator, Seed
from varred_core.evaluation.price import Price
from varred_core.probing.facts import Facts
from varred_core.problems.user_code import user_traceback
from varred_core.scheduling.cross_fitting import can_be_cross_fitted, cross_fitted
from varred_core.scheduling.output_controls import ColumnMap
from varred_core.scheduling.race import rules
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.stage import Stage, capacity
from varred_core.statistics.fitted import gains
from varred_core.statistics.target import FEW_EVENTS, LEAST_EVENTS, unusual_rows
from varred_core.techniques.released import OWN_FIT_COST, OwnEstimate, makes_its_own_estimate
from varred_core.techniques.technique import Adjustment, Technique
from varred_core.techniques.toolkit.controls import FOLDS, MOST_TRAINING_ROWS, LearntControl

TAUGHT_ROWS = 2048
"""A stage of this many rows has taught a fit all that it will."""

ROWS_FOR_A_FIT, _LEAST_UNITS = 32, 2 * FOLDS

_WORTH_REFITTING = 1.2  # times the rows

_FIT_SHARE = 1 / 3
"""Of the run's worth, for one fit; and for correcting all the rows that a binding `n` allows."""

_FOLDS_SHARE = 1 / 2
"""Of the worth of the rows that the folds make count, for all of one technique's folds."""

_DEAREST_ROW = 8
"""Times the model's own cost. A control that takes longer to correct a row is not worth trying."""


@dataclass(frozen=True)
class Fits:
    """What the adjustments made of a stage."""

    stage: Stage | None = None
    """Under the best of them, if it gained."""
    rows: int = 0
    gains: Mapping[str, float] = field(default_factory=dict)
    """How many times each cuts the first target's squared error."""
    obstacles: Mapping[str, NotApplicable] = field(default_factory=dict)
    failures: Mapping[str, Exception] = field(default_factory=dict)

    @property
    def gain(self) -> float:
        return self.gains[self.stage.plan.names[-1]] if self.stage else 1.0


def is_only_a_fit(technique: Technique) -> bool:
    return isinstance(technique, LearntControl) or makes_its_own_estimate(technique)


def repays_a_fit(technique: Technique, plan: Plan, need: float, price: Price) -> bool:
    """Whether a run of `need` evaluations can repay one fit of the technique."""
    if not isinstance(technique, LearntControl):
        return True
    fit, row = technique.costs(MOST_TRAINING_ROWS, plan.integrand.dimension)
    dearest = max(_DEAREST_ROW * price.in_time, _FIT_SHARE * price.each)
    is_repaid = fit <= _FIT_SHARE * need * price.each and row <= dearest
    return is_repaid and price.has_time_for(fit)


def repays_folds(technique: Technique, plan: Plan, need: float, price: Price) -> bool:
    """Whether the rows that a run of `need` evaluations keeps are worth cross-fitting it to."""
    rows = min(need / plan.integrand.evaluations, capacity(plan))
    if isinstance(technique, LearntControl):
        fit = technique.costs(int(min(rows, MOST_TRAINING_ROWS)), plan.integrand.dimension)[0]
    elif makes_its_own_estimate(technique):
        fit = OWN_FIT_COST * min(rows / TAUGHT_ROWS, 1) if rows < capacity(plan) else math.inf
    else:
        fit = rules.TRIAL_TIME
    worth = rows * plan.integrand.evaluations * price.each
    return FOLDS * fit <= _FOLDS_SHARE * worth and price.has_time_for(FOLDS * fit)


class Learner:
    """Remembers the latest fits to each plan's stage."""

    def __init__(
        self, evaluator: Evaluator, adjustments: Sequence[Adjustment], *, forced: bool = False
    ) -> None:
        self._evaluator, self._adjustments, self._forced = evaluator, adjustments, forced
        self._fits: dict[Plan, Fits] = {}
        self._fitted_at: dict[Plan, tuple[Seed, int]] = {}

    def fits_to(self, plan: Plan) -> Fits:
        return self._fits.get(plan.unfitted, Fits())

    def forget(self) -> None:
        self._fits, self._fitted_at = {}, {}

    def candidates(self, plan: Plan, need: float) -> list[Adjustment]:
        """Those that would be cross-fitted in a run of this plan, of `need` evaluations."""
        if not can_be_cross_fitted(plan.unfitted):
            return []
        price = self._evaluator.price
        return [
            technique
            for technique in self._adjustments
            if self._forced or repays_folds(technique, plan, need, price)
        ]

    def can_teach(self, stage: Stage, need: float) -> bool:
        """Whether its rows, as they are or as they grow, may yet give it a better control."""
        is_taught = self.fits_to(stage.plan).rows >= TAUGHT_ROWS
        is_final = is_taught and not isinstance(stage.plan.estimator, OwnEstimate)
        return stage.is_whole and not is_final and bool(self.candidates(stage.plan, need))

    def fitted(self, stage: Stage, facts: Facts, need: float) -> Stage:
        """The stage under the best fit to its rows so far; or without any, if none gains."""
        base = stage.plan.unfitted
        if self._fitted_at.get(base) != (stage.seed, stage.rows):
            fits = self.fits_to(base)
            # Where time binds, the last few percent of a fit are not worth fitting again for.
            is_good_enough = math.isfinite(facts.horizon) and fits.rows >= MOST_TRAINING_ROWS
            has_grown = stage.rows > _WORTH_REFITTING * fits.rows and not (
                fits.stage and is_good_enough
            )
            is_stale = has_grown or isinstance(stage.plan.estimator, OwnEstimate)
            if not (is_stale and self.can_teach(stage, need)):
                return stage
            self._fitted_at[base], started = (stage.seed, stage.rows), time.perf_counter()
            self._fits[base] = self._fit(stage, facts, need)
            (self._fits[base].stage or stage).seconds += time.perf_counter() - started
        return self._fits[base].stage or (stage if stage.plan is base else stage.under(base))

    def _fit(self, stage: Stage, facts: Facts, need: float) -> Fits:
        if not _has_enough_to_show(stage, facts):
            return Fits(rows=stage.rows)
        fits: list[_Fit] = []
        obstacles, failures = {}, {}
        for technique in self.candidates(stage.plan, need):
            rivals = fits if len(facts.targets) == 1 else []
            to_beat = min((fit.squared_error for fit in rivals), default=math.inf)
            try:
                fitted = cross_fitted(technique, stage, facts, forced=self._forced, to_beat=to_beat)
                fits.append(_Fit.of(fitted, facts.leads))
            except NotApplicable as obstacle:
                obstacles[technique.name] = obstacle.with_traceback(None)  # it holds the rows
            except Refuted:
                raise
            except Exception as error:
                if self._forced:
                    message = f"{technique.name} failed:\n{user_traceback(error)}"
                    raise PluginError(message) from None
                failures[technique.name] = error
        worthwhile = [fit for fit in fits if self._forced or fit.is_worth_it]
        best = min(worthwhile, key=lambda fit: fit.share_left, default=None)
        found = {fit.stage.plan.names[-1]: fit.gain for fit in fits}
        return Fits(best.stage if best else None, stage.rows, found, obstacles, failures)


@dataclass(frozen=True)
class _Fit:
    """One adjustment's stage."""

    stage: Stage
    squared_error: float
    gain: float
    """Both of the first target."""
    share_left: float
    """Of the targets' squared errors, in geometric mean; times how much dearer it makes a row."""
    is_worth_it: bool

    @classmethod
    def of(cls, stage: Stage, leads: list[int]) -> "_Fit":
        fitted, unfitted, plan = stage.fitted_estimate(), stage.unfitted_estimate(), stage.plan
        squared_errors = fitted.variance + np.square(fitted.bias)
        shares = np.where(unfitted.variance > 0, squared_errors / unfitted.variance, 1.0)
        price = stage.evaluator.price.each * plan.integrand.evaluations
        slowdown = 1 + (plan.cost - plan.unfitted.cost) / price
        is_worth_it = gains(replace(fitted, variance=slowdown * fitted.variance), unfitted)[leads]
        # A target that a fit would harm goes without it.
        usable = shares[leads] if len(leads) == 1 else shares[leads].clip(max=1)
        share_left = slowdown * float(np.exp(np.log(usable).mean()))
        return cls(stage, squared_errors[0], 1 / shares[0], share_left, bool(is_worth_it.any()))


def _has_enough_to_show(stage: Stage, facts: Facts) -> bool:
    """A target that nearly always takes one value shows a fit nothing, though its output may."""
    kept = stage.kept()
    if kept is None or stage.rows < ROWS_FOR_A_FIT or kept.units.max() + 1 < _LEAST_UNITS:
        return False
    least = LEAST_EVENTS if ColumnMap.of(facts, kept.batch) else FEW_EVENTS
    return bool((unusual_rows(kept.batch.values) >= least).any())
