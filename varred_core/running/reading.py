"""Read a run: each target's interval, and whatever makes it doubtful. No formula lives here."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import Refuted
from varred_core.evaluation.goal import Goal
from varred_core.models.integrand import Batch
from varred_core.running.blocks import RowSample, strata_of
from varred_core.running.runs import Run
from varred_core.running.sequences import SequenceRun
from varred_core.statistics import intervals, tails, unseen
from varred_core.statistics.moments import Moments
from varred_core.statistics.replicates import Replicates
from varred_core.statistics.summary import Estimate, Summary
from varred_core.statistics.target import SAMPLE_ROWS, TargetReading, TargetRows
from varred_core.techniques.parts import SequenceSampler

SMALL_SAMPLE = 30
_WEIGHTED_DISCOUNT = 3  # a weighted row counts by its size and not its square, which flatters it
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
    """Under a cross-fitted control, the share of the rows' own standard error that it leaves."""
    tails_tested: bool = False
    """Whether the estimate allows by itself for what lies past its farthest rows."""

    @classmethod
    def of_run(cls, run: Run, estimate: Estimate | None = None) -> "Reading":
        """Of the run's own estimate, or of another that was made from its rows."""
        reading = cls(
            run.estimate() if estimate is None else estimate,
            run.rows,
            run.sample(),
            run.extremes(),
            run.engine.goal.confidence,
            run.engine.goal.has_tolerance,
            run.unit,
            strata_of(run.plan),
        )
        if estimate is None and run.cross_fitted:
            share = np.fmin(reading.estimate.variance / run.unfitted_estimate().variance, 1)
            return replace(reading, trusted_gain=unseen.ONLY_ROUNDING_LEFT, unexplained=share**0.5)
        if not isinstance(run, SequenceRun):
            return reading
        return reading._replicated(run, pool=estimate is None)

    @classmethod
    def of_batch(cls, batch: Batch, confidence: float) -> "Reading":
        """From independent, unweighted rows."""
        extremes = [tails.Extremes.of(column) for column in batch.values.T]
        return cls(_mean_of(batch.values), len(batch), RowSample.of(batch), extremes, confidence)

    def _replicated(self, run: SequenceRun, *, pool: bool) -> "Reading":
        assert isinstance(run.plan.sampler, SequenceSampler)
        halves = run.level(min(2, run.stretches)).variance
        replicates = Replicates(run.replicates, run.rows, run.plan.sampler.best_rate, halves)
        if (estimator := run.plan.estimator) is not None:
            tested = estimator.tests_tails
            trusted = math.inf if tested else unseen.ONLY_ROUNDING_LEFT
            return replace(self, replicates=replicates, trusted_gain=trusted, tails_tested=tested)
        estimate = self.estimate
        if pool and len(self.sample.values) == self.rows <= SAMPLE_ROWS:
            estimate = replicates.pooled(estimate, _mean_of(self.sample.values))
        return replace(self, estimate=estimate, replicates=replicates, trusted_gain=math.inf)

    @cached_property
    def targets(self) -> list[TargetReading]:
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
            unfitted = np.transpose([unseen.beyond_a_fit(rows) for rows in columns])
            below, above = np.hypot((below, above), unfitted * (self.unexplained < 1))
        return [
            TargetReading.of(
                rows,
                float(estimate.value[index]),
                float(np.sqrt(estimate.variance[index])),
                (float(below[index]), float(above[index])),
                floor=self.floor(index),
                trials=self._trials,
                confidence=self.confidence,
            )
            for index, rows in enumerate(columns)
        ]

    def floor(self, target: int) -> float:
        """The least margin on either side, which stands for what no row has shown yet."""
        return self._unseen_size(target) * intervals.unseen_chance(self.rows, self.confidence)

    def tolerances(self, goal: Goal, units: Array) -> Array:
        return goal.tolerance(np.array([target.value for target in self.targets]), units)

    def shortfall(self, goal: Goal, units: Array) -> float:
        """How many times too wide the worst interval is."""
        half_widths = np.array([target.half_width for target in self.targets])
        ratios = half_widths / self.tolerances(goal, units)
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())

    @cached_property
    def row_weights(self) -> Array | None:
        """What makes the sampled rows a fair sample of the problem, strata and all."""
        strata, weights = self.sample.strata, self.sample.weights
        if strata is None or self.probabilities is None:
            return weights
        balance = self.probabilities[strata] * len(strata) / np.bincount(strata)[strata]
        return np.asarray(balance if weights is None else balance * weights)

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
        return self._target_rows[target].tail_index(margin)

    def unweighted_tail_index(self) -> float | None:
        """The tail index of the model's own first target, heavy or not, under a tilted plan."""
        terms, weights = self.sample.terms, self.row_weights
        if terms is None or weights is None or self.sample.weights is None:
            return None
        return tails.tilted_tail_index(terms[:, 0], weights)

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


def refutation(run: Run, known: Container[str]) -> Refuted | None:
    """The declaration that the run's own rows contradict most clearly, besides those known."""
    if not run.layout.checks:
        return None
    estimate, first = run.summary(watched=True).mean(), run.layout.outputs
    below, above = intervals.margins(estimate, _REFUTING_CONFIDENCE)
    allowed = np.where(estimate.value > 0, below, above)
    allowed += _DECLARED_DIGITS + intervals.unseen_chance(run.rows, _REFUTING_CONFIDENCE)
    excess = np.nan_to_num(np.abs(estimate.value) / allowed)[first:]
    excess[[name in known for name in run.layout.checks]] = 0
    if excess.max() <= 1:
        return None
    worst = int(excess.argmax())
    score = estimate.value[first + worst] / np.sqrt(estimate.variance[first + worst])
    side = "above" if score > 0 else "below"
    distance = f"{abs(score):.3g} standard errors" if abs(score) < 1e6 else "steadily"
    evidence = f"over {run.rows:,} rows of the main run, the model's mean is {distance} {side} it"
    return Refuted(run.layout.checks[worst], evidence)


def unadjusted(run: Run) -> Reading | None:
    """The reading from the model's own outputs, which rests on no declaration."""
    if not (count := run.layout.outputs):
        return None
    whole = run.summary(watched=True).mean()
    fields = whole.value, whole.variance, whole.dof, whole.skewness
    return Reading.of_run(run, Estimate(*(field[:count] for field in fields)))
