"""Read a stage: each target's interval, and whatever makes it doubtful. No formula lives here."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import Refuted
from varred_core.estimands.estimands import Estimands
from varred_core.evaluation.goal import Goal
from varred_core.models.integrand import Batch
from varred_core.scheduling.stages.blocks import RowSample
from varred_core.scheduling.stages.sequences import SequenceStage
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics import intervals, tails, unseen
from varred_core.statistics.moments import Moments
from varred_core.statistics.replicates import Replicates
from varred_core.statistics.summary import Estimate, Summary
from varred_core.statistics.target import FEW_EVENTS, SAMPLE_ROWS, TargetReading, TargetRows
from varred_core.techniques.parts import SequenceSampler

SMALL_SAMPLE = 30
_WEIGHTED_DISCOUNT = 3  # a weighted row counts by its size and not its square, which flatters it
_MILD_WEIGHT = 3  # with none heavier, rows still go wherever plain ones do
_REFUTING_CONFIDENCE = 1 - 1e-6  # each declaration is looked at after every round
_DECLARED_DIGITS = 1e-8  # of a spread: a declared constant may be rounded this much


@dataclass(frozen=True)
class Reading:
    estimate: Estimate
    rows: int
    sample: RowSample
    extremes: list[tails.Extremes]
    confidence: float
    sequential: bool = False
    """Whether the run may stop because its interval is short."""
    unit: int = 1
    probabilities: Array | None = None
    replicates: Replicates | None = None
    """Set if the estimate is the mean of replicates of a sequence."""
    trusted_gain: float = 1.0
    """The variance ratio up to which the rows not yet drawn are taken to cancel as these did."""
    unexplained: Array | None = None
    """Under a fitted control, the share of the rows' own standard error that it leaves."""
    tails_tested: bool = False
    """Whether the estimate allows by itself for what lies past its farthest rows."""
    sightings: tuple[unseen.Sighting, ...] = ()
    companion: "tuple[Reading, Array] | None" = None
    """The reading of another stage, and which of the targets are taken from that."""
    estimands: Estimands | None = None
    """What the columns are read as, unless each is a target's own mean."""
    has_failures: bool = False
    """Whether some runs failed. Those are then most of what a fitted control leaves."""
    missed: Array | float = 0.0
    """(2, t): how far what only a tilted stage has met may move each column's mean down, and up."""

    @classmethod
    def of_stage(cls, stage: Stage, estimate: Estimate | None = None) -> "Reading":
        """Of the stage's own estimate, or of another that was made from its rows."""
        if estimate is not None or stage.companion is not None:
            return cls._of_stage(stage, estimate)
        key = stage.evaluator.budget.goal, len(stage.sightings)
        return stage.remembered(key, lambda: cls._of_stage(stage, None))

    @classmethod
    def _of_stage(cls, stage: Stage, estimate: Estimate | None) -> "Reading":
        reading = cls(
            stage.estimate() if estimate is None else estimate,
            stage.rows,
            stage.sample(),
            stage.extremes(),
            stage.evaluator.budget.goal.confidence,
            stage.evaluator.budget.goal.has_tolerance,
            stage.unit,
            stage.plan.strata,
            sightings=stage.sightings,
            has_failures=stage.failed > 0,
            companion=stage.companion and (cls.of_stage(stage.companion[0]), stage.companion[1]),
        )
        if estimate is None and stage.plan.folds is not None:
            share = np.fmin(reading.estimate.variance / stage.unfitted_estimate().variance, 1)
            return replace(reading, trusted_gain=unseen.ONLY_ROUNDING_LEFT, unexplained=share**0.5)
        if not isinstance(stage, SequenceStage):
            return reading
        return reading._replicated(stage, pool=estimate is None)

    @classmethod
    def of_batch(cls, batch: Batch, confidence: float) -> "Reading":
        """From independent, unweighted rows."""
        extremes = [tails.Extremes.of(column) for column in batch.values.T]
        return cls(
            _mean_of(batch.values),
            len(batch),
            RowSample.of(batch),
            extremes,
            confidence,
        )

    def _replicated(self, stage: SequenceStage, *, pool: bool) -> "Reading":
        assert isinstance(stage.plan.sampler, SequenceSampler)
        halves = stage.level(min(2, stage.stretches)).variance
        eighths = stage.level(stage.stretches).variance if self.sequential else None
        rate = stage.plan.sampler.best_rate
        replicates = Replicates(stage.replicates, stage.rows, rate, halves, eighths)
        if (estimator := stage.plan.estimator) is not None:
            tested = estimator.tests_tails
            trusted = math.inf if tested else unseen.ONLY_ROUNDING_LEFT
            return replace(self, replicates=replicates, trusted_gain=trusted, tails_tested=tested)
        estimate = self.estimate
        if pool and len(self.sample.values) == self.rows:
            estimate = replicates.pooled(estimate, _mean_of(self.sample.values))
        return replace(self, estimate=estimate, replicates=replicates, trusted_gain=math.inf)

    def of(self, estimands: Estimands | None) -> "Reading":
        """The same rows, with these as the targets."""
        return self if estimands is None else replace(self, estimands=estimands)

    def part(self, span: slice, terms: list[int]) -> "Reading":
        """Some columns alone. `terms` are the systems' own columns behind the first of them."""
        rows, replicates = self.sample, self.replicates
        return replace(
            self,
            estimate=self.estimate[span],
            sample=replace(rows, values=rows.values[:, span], terms=rows.values[:, terms]),
            extremes=self.extremes[span],
            replicates=replicates and replicates[span],
            unexplained=None if self.unexplained is None else self.unexplained[span],
        )

    @cached_property
    def targets(self) -> list[TargetReading]:
        own = self.estimands.read(self.columns, self.rows) if self.estimands else self.columns
        if self.companion is None:
            return own
        others, taken = self._untilted.targets, self.companion[1]
        return [
            other if is_taken else ours
            for ours, other, is_taken in zip(own, others, taken, strict=True)
        ]

    @cached_property
    def _untilted(self) -> "Reading":
        """The companion's, with room for the values beyond its own that these rows have met."""
        assert self.companion is not None
        untilted, rows = self.companion[0], self.sample
        assert rows.weights is not None
        bounds = np.transpose([column.bounds for column in untilted._target_rows])
        missed = unseen.beyond_bounds(rows.values, rows.weights, bounds, self.confidence)
        return replace(untilted, missed=missed).of(self.estimands)

    def is_mostly_missed(self, target: int) -> bool:
        """Whether that room makes most of its interval."""
        if self.companion is None or not self.companion[1][target]:
            return False
        alone = self.companion[0].of(self.estimands).targets[target]
        return self.targets[target].half_width > 2 * alone.half_width

    @cached_property
    def columns(self) -> list[TargetReading]:
        estimate, columns = self.estimate, self._target_rows
        skewness_ranges = [
            rows.skewness_range(seen, variance, self.sequential)
            for rows, seen, variance in zip(
                columns, estimate.skewness, estimate.variance, strict=True
            )
        ]
        least_variance = np.zeros(len(columns))
        if self.replicates is not None:
            row_variances = np.array([rows.spread**2 for rows in columns])
            least_variance = self.replicates.least_variance(estimate.variance, row_variances)
        below, above = intervals.margins(
            estimate,
            self.confidence,
            sequential=self.sequential,
            skewness_range=np.transpose(skewness_ranges) if self.unexplained is None else None,
            least_variance=least_variance,
        )
        if self.unexplained is not None:
            if self.has_failures and (left := self.sample.residuals) is not None:
                of_events = intervals.margins_of_events(estimate, left, self.rows, self.confidence)
                below, above = np.where(self.unexplained < 1, of_events, (below, above))
            unfitted = np.transpose([unseen.beyond_a_fit(rows) for rows in columns])
            below, above = np.hypot((below, above), unfitted * (self.unexplained < 1))
        below, above = np.hypot((below, above), np.maximum(self.sighted_shifts(), self.missed))
        return [
            TargetReading.of(
                rows,
                float(estimate.value[index]),
                float(np.sqrt(estimate.variance[index])),
                (float(below[index]), float(above[index])),
                floor=self.floor(index),
                trials=self._trials,
                confidence=self.confidence,
                is_fitted=self.unexplained is not None and bool(self.unexplained[index] < 1),
            )
            for index, rows in enumerate(columns)
        ]

    def sighted_shifts(self) -> Array:
        """(2, t): how far what the scouts found may move each column's mean down, and up."""
        chance = intervals.unseen_chance(self.rows, self.confidence)
        none = np.zeros((2, len(self.extremes)))
        return np.asarray(
            np.max([none, *(seen.shifts(self.rows, chance) for seen in self.sightings)], axis=0)
        )

    def floor(self, target: int) -> float:
        """The least margin on either side, which stands for what no row has shown yet."""
        return self._unseen_size(target) * intervals.unseen_chance(self.rows, self.confidence)

    def tolerances(self, goal: Goal, units: Array) -> Array:
        return goal.tolerance(np.array([target.value for target in self.targets]), units)

    def shortfalls(self, goal: Goal, units: Array) -> Array:
        """How many times too wide each target's interval is.

        Where systems differ in some targets, one that is the same in every row is settled at zero.
        """
        half_widths = np.array([target.half_width for target in self.targets])
        ratios = half_widths / self.tolerances(goal, units)
        is_zero = np.array([target.value == target.stderr == 0 for target in self.targets])
        is_settled = is_zero & (self._is_difference and not goal.atol and not is_zero.all())
        return np.where(is_settled, 0.0, np.where(np.isnan(ratios), np.inf, ratios))

    @cached_property
    def row_weights(self) -> Array | None:
        """What makes the sampled rows a fair sample of the problem, strata and all."""
        strata, weights = self.sample.strata, self.sample.weights
        if strata is None or self.probabilities is None:
            return weights
        balance = self.probabilities[strata] * len(strata) / np.bincount(strata)[strata]
        return np.asarray(balance if weights is None else balance * weights)

    @cached_property
    def fair_rows(self) -> int | None:
        """So many plain rows would meet any event as often; None under the weights of a tilt."""
        if (weights := self.sample.weights) is None:
            return self.rows
        is_mild = 0 < weights.min() <= weights.max() < _MILD_WEIGHT
        return max(int(self.rows / max(weights.max(), 1.0)), 1) if is_mild else None

    def plain_variances(self) -> Array | None:
        """The first target's variance under plain sampling, in each system, if the model ran."""
        terms, weights = self.sample.terms, self.row_weights
        if terms is None or weights is None:
            return None if terms is None else np.asarray(terms.var(axis=0))
        mean = weights @ terms / len(terms)
        if self.sample.weights is None:
            return np.asarray(weights @ (terms - mean) ** 2 / len(terms))
        return np.asarray(weights @ terms**2 / len(terms) - mean**2).clip(0)

    @cached_property
    def support(self) -> float:
        """About how many sampled rows carry the first target's variance, or its weighted sum."""
        rows = self.sample.values[:, 0]
        weighted = self.sample.weights is not None
        sizes = np.abs(rows) if weighted else (rows - rows.mean()) ** 2
        sizes /= sizes.max()
        effective = sizes.sum() ** 2 / (sizes @ sizes) / (_WEIGHTED_DISCOUNT if weighted else 1)
        return float(effective) if effective > 0 else 0.0

    def effective_sample_size(self) -> float | None:
        """Kish's, of the weights, scaled to the whole run."""
        weights = self.sample.weights
        if weights is None:
            return None
        return float(self.rows * weights.mean() ** 2 / np.mean(weights**2))

    def is_evenly_weighted(self, target: int) -> bool:
        return self._target_rows[target].is_evenly_weighted()

    def tail_index(self, target: int, margin: float = tails.CONVINCING) -> float | None:
        """The index of the rows' tail, if their variance seems infinite."""
        return self._rows_behind(target).tail_index(margin)

    def rests_on_tilt(self, target: int) -> bool:
        """Whether it is about something that the rows of the heaviest weights would seldom meet."""
        chance = self._rows_behind(target).tilted_chance()
        return 0 < chance < min(FEW_EVENTS / self._trials, 1 / 2)

    def _rows_behind(self, target: int) -> TargetRows:
        if self.companion is not None and self.companion[1][target]:
            return self._untilted._rows_behind(target)
        return self._target_rows[self.estimands.leads[target] if self.estimands else target]

    def unweighted_tail_index(self) -> float | None:
        """The tail index of the model's own first target, heavy or not, under a tilted plan."""
        terms, weights = self.sample.terms, self.row_weights
        if terms is None or weights is None or self.sample.weights is None:
            return None
        index = tails.tilted_tail_index(terms[:, 0], weights)
        return None if index is None or self._target_rows[0].has_light_factors else index

    @cached_property
    def _target_rows(self) -> list[TargetRows]:
        pairs = zip(self.extremes, self.sample.values.T, strict=True)
        weights = self.sample.weights
        return [TargetRows(self.rows, *pair, weights, self._is_difference) for pair in pairs]

    @property
    def _is_difference(self) -> bool:
        return self.sample.terms is not None and self.sample.terms.shape[1] > 1

    @cached_property
    def _trials(self) -> int:
        """How many independent trials the rows are worth at least; a unit's may come in pairs."""
        heaviest = 1.0 if self.row_weights is None else max(self.row_weights.max(), 1.0)
        return max(round(self.rows / heaviest / min(self.unit, 2)), 1)

    def _unseen_size(self, target: int) -> float:
        rows = self._target_rows[target]
        least, most = rows.bounds
        if least == most == 0 and rows.is_difference:
            return self._systems_range(target)
        if least == most:  # a constant model is reported as such; a constant stand-in proves less
            return 0.0 if self.sample.terms is not None else abs(least)
        share = 1.0 if self.unexplained is None else float(self.unexplained[target])
        size = unseen.unseen_size(rows, self.estimate.variance[target], self.trusted_gain, share)
        if self.replicates is not None and not self.tails_tested:
            size = max(size, *unseen.far_excesses(rows))
        return size if target else max(size, share * self._smoothed_jump())

    def _systems_range(self, target: int) -> float:
        """How far two systems that always agreed might part; if unknown, 1, as for an event."""
        assert self.sample.terms is not None
        return (0.0 if target else float(np.ptp(self.sample.terms[:, 0]))) or 1.0

    def _smoothed_jump(self) -> float:
        """The model's own, if the plan's rows hide it. It may jump as much elsewhere."""
        own, values = self.sample.terms, self.sample.values[:, :1]
        if own is None or self._is_difference or self.sample.weights is not None:
            return 0.0
        return 0.0 if np.array_equal(own, values) else unseen.largest_jump(own[:SAMPLE_ROWS, 0])


def _mean_of(rows: Array) -> Estimate:
    return Summary(Moments.of(rows.T), np.ones(1)).mean()


def refutation(stage: Stage, known: Container[str], due: Estimate | None = None) -> Refuted | None:
    """The declaration that the run's own rows contradict most clearly, besides those known.

    Its checks have mean zero, or else the means that another stage has found to be `due`.
    """
    if not stage.roles.checks:
        return None
    estimate = stage.summary(watched=True).mean()[stage.roles.unfitted + stage.roles.outputs :]
    if due is not None:
        gap, variance = estimate.value - due.value, estimate.variance + due.variance
        dof = intervals.dof_of_sum([estimate, due])
        estimate = replace(estimate, value=gap, variance=variance, dof=dof)
    below, above = intervals.margins(estimate, _REFUTING_CONFIDENCE)
    allowed = np.where(estimate.value > 0, below, above)
    allowed += _DECLARED_DIGITS + intervals.unseen_chance(stage.rows, _REFUTING_CONFIDENCE)
    excess = np.nan_to_num(np.abs(estimate.value) / allowed)
    excess[[name in known for name in stage.roles.checks]] = 0
    if excess.max() <= 1:
        return None
    worst = int(excess.argmax())
    score = estimate.value[worst] / np.sqrt(estimate.variance[worst])
    side = "above" if score > 0 else "below"
    distance = f"{abs(score):.3g} standard errors" if abs(score) < 1e6 else "steadily"
    evidence = f"over {stage.rows:,} rows of the main run, the model's mean is {distance} {side} it"
    return Refuted(stage.roles.checks[worst], evidence)


def unadjusted(stage: Stage) -> Reading:
    """The reading from the model's own outputs, which rests on no declaration."""
    first, count = stage.roles.unfitted, stage.roles.outputs
    return Reading.of_stage(stage, stage.summary(watched=True).mean()[first : first + count])
