"""Fit an adjustment to a stage's own rows, so that no row is corrected by a fit that saw it.

Each fold of units gets a fit to the other folds. Those fits go on correcting their units however
long the stage grows, so what was learnt on the first rows serves all later ones.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import NotApplicable, PluginError
from varred_core.models.integrand import innermost
from varred_core.probing.facts import Facts
from varred_core.scheduling.output_controls import ColumnMap, OutputControl, output_controls
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.pilot import Allowance, BudgetedPilot, Sample
from varred_core.scheduling.stages.plan import Folds, Plan, in_order
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics.fitted import sharing_of
from varred_core.statistics.summary import Estimate
from varred_core.techniques.parts import Adjusted, Estimator
from varred_core.techniques.pilot import SharedRows
from varred_core.techniques.released import OwnEstimate
from varred_core.techniques.technique import Adjustment, Learnt
from varred_core.techniques.toolkit.controls import (
    FOLDS,
    MOST_TRAINING_ROWS,
    Control,
    LearntControl,
    require_known_means,
)

Fold = tuple[Array, object]
"""Which of the rows a fold holds, and what was learnt from the others."""

_RING = 5
"""Any other adjustment learns once for each of so many folds, from the next two. No two folds then
train on each other, so their errors are uncorrelated."""

_CONTRADICTION = 2 * rules.CONTRADICTION  # errors from few units have Student's long tails
_HOPELESS = 2.0  # times the unfitted variance, which may be low by luck
_SLOW_SHARE, _FEW_ROWS, _PROMISING = 1 / 10, 256, 0.2
"""Of the run's time; and of the variance, that a fit to so many rows may leave."""
_SHARING_ROWS = 512  # they show a share to within a tenth


def can_be_cross_fitted(plan: Plan) -> bool:
    """Every unit must be unbiased by itself, and every control's mean still be known."""
    return plan.estimator is None and len(plan.strata) == 1 and plan.integrand.complete


def cross_fitted(
    technique: Adjustment, stage: Stage, facts: Facts, *, forced: bool, to_beat: float = math.inf
) -> Stage:
    """The whole stage under the adjustment. It gives up early if it cannot beat that variance."""
    base, unfitted = stage.plan.unfitted, stage.unfitted_estimate()
    rows = _shared_rows(technique, stage, facts, forced=forced, to_beat=to_beat)
    if isinstance(technique, LearntControl) and not forced and math.isfinite(facts.horizon):
        _require_promise(technique, rows, facts)
    learnt: dict[int, Learnt[Estimator]] = {}
    parts: dict[int, Adjusted] = {}
    done, is_control = np.zeros(len(rows.batch), bool), isinstance(technique, LearntControl)
    for held_out, result in _folds(technique, rows, stage, facts):
        fold, judged = int(rows.units[held_out].min()), FOLDS * done.sum() // len(done)
        learnt[fold] = _as_estimator(result)
        parts[fold] = learnt[fold].part.adjust(rows.batch[np.flatnonzero(held_out)], rows.rng)
        done |= held_out
        if is_control and not forced and judged < FOLDS * done.sum() // len(done) < FOLDS:
            _require_hope(list(parts.values()), rows, unfitted)
    if not done.all() or sorted(learnt) != list(range(len(learnt))):
        raise PluginError("fit_folds must give fold j the units that are j modulo their number.")
    estimators = tuple(learnt[fold].part for fold in range(len(learnt)))
    adjusted = in_order([parts[fold] for fold in sorted(parts)], rows.units % len(parts))
    sharing = _sharing(estimators, rows, adjusted) if is_control else 0.0
    leads = np.repeat(facts.leads, np.diff([*facts.leads, adjusted.values.shape[1]]))
    of_outputs = isinstance(estimators[0], OutputControl)
    folds = Folds(
        estimators, base, forced, stage.rows, sharing, rows.units, leads if of_outputs else None
    )
    plan = replace(base.crediting(technique, learnt[0]), estimator=estimators[0], folds=folds)
    fitted = stage.under(plan, adjusted)
    _require_agreement(fitted.fitted_estimate(), unfitted)
    return fitted


def learns_from_rows_alone(technique: Adjustment, stage: Stage, facts: Facts) -> bool:
    """Whether it can be cross-fitted: it may need evaluations of its own, or independent rows."""
    rows = _shared_rows(technique, stage, facts, forced=False, to_beat=math.inf)
    try:
        _as_estimator(technique.learn(_FoldPilot(technique, rows, stage, facts)))
    except NotApplicable:
        return False
    return True


def _shared_rows(
    technique: Adjustment, stage: Stage, facts: Facts, *, forced: bool, to_beat: float
) -> SharedRows:
    kept, integrand = stage.kept(), stage.plan.integrand
    assert kept is not None
    rng = stage.evaluator.rng(f"cross-fit {technique.name}")
    # Changes of variables have no segments: the points are those of the model inside them.
    segments, variables = innermost(integrand).segments, facts.variables
    return SharedRows(kept.batch, kept.units, segments, integrand, variables, forced, rng, to_beat)


def _folds(technique: Adjustment, rows: SharedRows, stage: Stage, facts: Facts) -> Iterator[Fold]:
    if isinstance(technique, LearntControl):
        require_known_means(rows)
        sound = _without_failures(rows)
        for held_out, control in _controls(technique, sound, facts):
            yield np.isin(rows.units, sound.units[held_out]), control
    elif own := OwnEstimate.by(technique, rows):
        yield np.ones(len(rows.batch), bool), own
    else:
        for fold in range(_RING):
            ahead = (rows.units - fold) % _RING
            training = rows[np.flatnonzero((ahead > 0) & (ahead <= _RING // 2))]
            yield ahead == 0, technique.learn(_FoldPilot(technique, training, stage, facts))


def _controls(technique: LearntControl, rows: SharedRows, facts: Facts) -> Iterator[Fold]:
    """Of the outputs, if the technique can model those; or else of the columns themselves."""
    columns = ColumnMap.of(facts, rows.batch) if technique.reads_only_points else None
    if columns is None:
        yield from technique.fit_folds(rows)
        return
    outputs, price = columns.rows_of_outputs(rows), facts.survey.evaluator.price.each
    fits = [(held_out, _as_estimator(fit)) for held_out, fit in technique.fit_folds(outputs)]
    folds = [(held_out, cast(Control, learnt.part)) for held_out, learnt in fits]
    controls = output_controls(folds, outputs, columns, price)
    for (held_out, learnt), control in zip(fits, controls, strict=True):
        yield held_out, replace(learnt, part=control)


def _without_failures(rows: SharedRows) -> SharedRows:
    """What stands in for a failed run would spoil the fit to all the others."""
    sound = np.flatnonzero(~rows.batch.failed)
    has_every_unit = np.isin(rows.units, rows.units[sound]).all()
    return rows[sound] if len(sound) < len(rows.batch) and has_every_unit else rows


class _FoldPilot(BudgetedPilot):
    """Its sample is some of a stage's rows, and it may evaluate no others."""

    def __init__(self, technique: Adjustment, rows: SharedRows, stage: Stage, facts: Facts) -> None:
        allowance = Allowance(stage.evaluations, 0, rows.forced)
        super().__init__(facts, stage.evaluator, stage.plan.unfitted, technique.name, allowance)
        self._batch = rows.batch

    def sample(self, rows: int) -> Sample:
        if self._batch.points is None:
            raise NotApplicable("the plan's rows do not show their points")
        return self._batch.points, self._batch


def _as_estimator(result: object) -> Learnt[Estimator]:
    learnt = result if isinstance(result, Learnt) else Learnt(result)
    if not isinstance(learnt.part, Estimator):
        raise PluginError(f"It learnt a {type(learnt.part).__name__}, which does not fit its role.")
    if learnt.part.probabilities is not None:
        raise NotApplicable("it needs a run of its own")
    return Learnt(learnt.part, learnt.exhibit, learnt.rests_on)


def _require_promise(technique: LearntControl, rows: SharedRows, facts: Facts) -> None:
    """Where time binds, a slow fit must first do well on a few rows, and no worse than another."""
    cost = FOLDS * technique.costs(MOST_TRAINING_ROWS, rows.integrand.dimension)[0]
    is_slow = cost > _SLOW_SHARE * facts.horizon * facts.survey.evaluator.price.each
    if (
        not is_slow
        or len(rows.batch) < FOLDS * _FEW_ROWS
        or facts.estimands
        or rows.batch.margin is not None
    ):
        return
    require_known_means(rows)
    tried, held_out = rows[:_FEW_ROWS], rows.batch[_FEW_ROWS : 2 * _FEW_ROWS]
    left = _as_estimator(technique.fit(tried)).part.adjust(held_out, rows.rng).values.var(axis=0)
    is_beaten = left[0] > rows.variance_to_beat * len(rows.batch)
    if is_beaten or (left > _PROMISING * held_out.weigh(held_out.values).var(axis=0)).all():
        raise NotApplicable("a quick fit predicted too poorly to be worth the time of a full one")


def _require_hope(parts: list[Adjusted], rows: SharedRows, unfitted: Estimate) -> None:
    """A design leaves no more of a residual's variance than independent rows would."""
    left = np.vstack([part.values for part in parts]).var(axis=0) / len(rows.batch)
    if left[0] > _HOPELESS * rows.variance_to_beat:
        raise NotApplicable("another adjustment leaves less of the variance")
    plain = rows.batch.weigh(rows.batch.values).var(axis=0) / len(rows.batch)
    # What a design removes from the target, it may also remove in part from the residuals.
    if (left > _HOPELESS * np.sqrt(unfitted.variance * np.fmax(plain, unfitted.variance))).all():
        raise NotApplicable("it predicted the held-out rows too poorly to gain")


def _sharing(estimators: tuple[Estimator, ...], rows: SharedRows, adjusted: Adjusted) -> Array:
    others = np.flatnonzero(rows.units % len(estimators))
    others = others[:: len(others) // _SHARING_ROWS + 1]
    in_sample = estimators[0].adjust(rows.batch[others], rows.rng)
    return sharing_of(adjusted.values[others], in_sample.values)


def _require_agreement(fitted: Estimate, unfitted: Estimate) -> None:
    error = math.sqrt(unfitted.variance[0] + fitted.variance[0])
    allowed = _CONTRADICTION * error + rules.ROUNDING * abs(unfitted.value[0])
    # A first target that no row has met yet has no variance to judge by.
    if unfitted.variance[0] and not abs(fitted.value[0] - unfitted.value[0]) <= allowed:
        raise NotApplicable("its estimate contradicts the unadjusted one")
