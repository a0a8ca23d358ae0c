"""Get a run's indices: from its fit where that costs little, and by runs of their own if asked."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import NotApplicable
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.evaluation.evaluator import Evaluator
from varred_core.evaluation.price import SECOND
from varred_core.laws.nets import net_blocks
from varred_core.laws.points import Points
from varred_core.probing.facts import Facts
from varred_core.probing.survey import FIRST_ROWS
from varred_core.scheduling.choice import Choice
from varred_core.scheduling.cross_fitting import can_be_cross_fitted, cross_fitted
from varred_core.scheduling.learning import TAUGHT_ROWS
from varred_core.scheduling.request import Request
from varred_core.scheduling.sensitivity.groups import Group, groups_of
from varred_core.scheduling.sensitivity.indices import Function, Indices, picked_and_frozen
from varred_core.scheduling.sensitivity.of_a_fit import HeldOut, subject_of
from varred_core.scheduling.stages.stage import Stage, capacity
from varred_core.scheduling.stages.stopping import grow
from varred_core.techniques.technique import Adjustment
from varred_core.techniques.toolkit.controls import LearntControl

_UNASKED_SHARE, _UNASKED_TIME, _ASKED_TIME = 1 / 64, 0.12 * SECOND, 1.5 * SECOND
"""For the cheap rows of a fit: this share of the run's worth, unless the indices were asked for."""
_POOR_FIT = 1 / 2
"""Of the variance. A fit that leaves more gives intervals that say next to nothing."""

_OWN_RUNS_SHARE = 3 / 4
_REPLICATES, _LEAST_PAIRS, _MOST_PAIRS = 12, 4, {True: 2048, False: 256}
"""Pairs in each replicate, by whether the model is vectorized, unless `n` allows more."""
_MOST_VALUES = 2**22
_PICK_FREEZE_WIDTH = 4.0
"""Over the root of the pairs: about the width of an interval from runs of their own."""


@dataclass(frozen=True)
class Analysis:
    facts: Facts
    request: Request
    evaluator: Evaluator
    measured: Indices | None = None
    """By runs of their own."""

    @property
    def groups(self) -> list[Group]:
        return groups_of(self.facts, by_element=self.request.sensitivity)

    def before_the_run(self, choice: Choice) -> "Analysis":
        """Spend on runs of their own, unless a fit to the main run's rows will know better."""
        if not (self.request.sensitivity and self._has_indices()):
            return self
        if stage := fair_stage(self.facts, choice.stage, choice):
            room = self.evaluator.budget.left() * (1 - _OWN_RUNS_SHARE) // self._per_row
            wanted = min(stage.rows + room, TAUGHT_ROWS / 2, capacity(stage.plan))
            while 2 * stage.rows <= wanted and grow(stage, wanted, share=1 / 2):
                pass
        else:
            self.facts.survey.grow(FIRST_ROWS)
        fit, pairs = self._held_out(choice.stage, choice), self._affordable_pairs()
        width = fit.unexplained + 4 * math.sqrt(fit.unexplained / fit.rows) if fit else math.inf
        if pairs < _LEAST_PAIRS or width < _PICK_FREEZE_WIDTH / math.sqrt(_REPLICATES * pairs):
            return self
        return replace(self, measured=self._by_runs(pairs, self._centre(stage)))

    def after_the_run(self, choice: Choice) -> Indices | None:
        if not self._has_indices() or (len(self.groups) == 1 and not self.request.sensitivity):
            return None
        stage, asked, price = choice.stage, self.request.sensitivity, self.evaluator.price
        time = min(_UNASKED_SHARE * price.each * stage.evaluations, _UNASKED_TIME)
        time, fit, found = _ASKED_TIME if asked else time, self._held_out(stage, choice), None
        while not price.has_time_for(2 * time):
            time /= 2
        if fit is not None and (asked or fit.unexplained < _POOR_FIT):
            confidence, rng = self.evaluator.budget.goal.confidence, self.evaluator.rng("indices")
            found = fit.indices(self.groups, time, confidence, rng)
        if found and self.measured:
            found = found.narrower(self.measured)
        return (found := found or self.measured) and found.bounded()

    @property
    def _per_row(self) -> int:
        return self.facts.integrand.evaluations

    def _has_indices(self) -> bool:
        """Runs that are omitted leave holes in the cube, where an index has no meaning."""
        omits = self.facts.estimands is not None and self.facts.estimands.omits_failures
        return self.facts.integrand.dimension > 0 and not omits

    def _held_out(self, main: Stage, choice: Choice) -> HeldOut | None:
        """The run's own fit; or, if the indices were asked for, one that is made for them."""
        stage, output = fair_stage(self.facts, main, choice), self.facts.subject
        found = HeldOut.of(stage, output) if stage else None
        if found or not (stage and self.request.sensitivity):
            return found
        if not (stage.is_whole and can_be_cross_fitted(stage.plan.unfitted)):
            return None
        for technique in self.request.registry.in_role(Adjustment):
            with suppress(NotApplicable):
                if isinstance(technique, LearntControl) and technique.reads_only_points:
                    return HeldOut.of(
                        cross_fitted(technique, stage, self.facts, forced=True), output
                    )
        return None

    def _affordable_pairs(self) -> int:
        budget, each = self.evaluator.budget, _REPLICATES * (len(self.groups) + 2) * self._per_row
        wanted = _MOST_PAIRS[self.facts.vectorized] if budget.goal.n is None else math.inf
        wanted = min(wanted, _MOST_VALUES / self.facts.integrand.dimension)
        pairs = budget.grant(wanted * each, _OWN_RUNS_SHARE) // each
        whole_net = floor_power_of_two(pairs)
        return whole_net if pairs < 1.25 * whole_net and pairs else pairs

    def _centre(self, stage: Stage | None) -> float:
        """About the subject's mean, by other rows than the pairs."""
        if stage is not None and (kept := stage.kept()) is not None:
            return float(subject_of(kept.batch, self.facts.subject).mean())
        return float(subject_of(self.facts.survey.batch, self.facts.subject).mean())

    def _by_runs(self, pairs: int, centre: float) -> Indices | None:
        evaluator, dimension, groups = self.evaluator, self.facts.integrand.dimension, self.groups
        rng, size = evaluator.rng("pick and freeze"), 2 * floor_power_of_two(pairs)
        found = [
            picked_and_frozen(self._model(centre), self._model(centre), points, groups)
            for _ in range(_REPLICATES)
            for points in net_blocks(pairs, 2 * dimension, size, rng)
        ]
        parts, variances = map(np.array, zip(*found, strict=True))
        if not self.facts.repeatable:  # its own noise would count in every total
            parts[:, 1] = np.nan
        if not variances.mean() > 0:
            return None
        return Indices.of(parts, variances, evaluator.budget.goal.confidence)

    def _model(self, centre: float) -> Function:
        """The model itself, with the same draws beyond the points at every call."""
        seed = self.evaluator.stream("pick and freeze")

        def subject(points: Points) -> Array:
            batch = self.evaluator.evaluate(self.facts.integrand, points, seed)
            return subject_of(batch, self.facts.subject) - centre

        return subject


def fair_stage(facts: Facts, main: Stage | None, choice: Choice | None) -> Stage | None:
    """One that has kept rows of the model itself, from its own law, with their points."""
    for stage in filter(None, (main, choice.first_stage if choice else None)):
        if (kept := stage.kept(1)) is None or len(stage.plan.strata) > 1:
            continue
        points = kept.batch.points
        shows_all = points is not None and points.shape[1] == facts.integrand.dimension
        if shows_all and kept.batch.outputs is not None and kept.batch.weights is None:
            return stage
    return None
