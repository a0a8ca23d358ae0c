"""Read a run: each target's interval, and whatever makes it doubtful. No formula lives here."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import Refuted
from varred_core.running.blocks import Witness, strata_of
from varred_core.running.goal import Goal
from varred_core.running.runs import Run
from varred_core.running.sequences import SequenceRun
from varred_core.sampling.integrand import Batch
from varred_core.statistics import intervals, tails, unseen
from varred_core.statistics.moments import Moments
from varred_core.statistics.replicates import Replicates
from varred_core.statistics.summary import Estimate, Summary
from varred_core.techniques.parts import SequenceSampler

FEW_EVENTS = 10
SMALL_SAMPLE = 30
_SAMPLE_ROWS = 8192  # enough for a median, a spread or a jump, and quick to sort
_WEIGHTED_DISCOUNT = 3  # a weighted row counts by its size and not its square, which flatters it
_EVEN_WEIGHTS, _EVEN_DEPTH = 3, 40
_REFUTING_CONFIDENCE = 1 - 1e-6  # each declaration is looked at after every round
_DECLARED_DIGITS = 1e-8  # of a spread: a declared constant may be rounded this much


@dataclass(frozen=True)
class TargetReading:
    value: float
    stderr: float
    interval: intervals.Interval
    floor: float
    """The least margin on either side, which stands for what no row has shown yet."""
    rounding: float
    events: int | None
    """How many rows differ from all the others, if fewer than `FEW_EVENTS`."""
    binary: bool
    signed: bool

    @property
    def is_near_zero(self) -> bool:
        return self.signed and abs(self.value) < 2 * self.half_width

    @property
    def half_width(self) -> float:
        """The distance to the farther end of the interval."""
        return max(self.value - self.interval[0], self.interval[1] - self.value)


@dataclass(frozen=True)
class Reading:
    estimate: Estimate
    rows: int
    witness: Witness
    extremes: list[tails.Extremes]
    confidence: float
    sequential: bool = False
    """Whether the run may stop because its interval is short."""
    unit: int = 1
    probabilities: Array | None = None
    replicates: Replicates | None = None
    """Set if the estimate is the mean of replicates of a sequence."""
    can_cancel: bool = True
    """Whether a variance of zero may only mean that no row has shown the exception yet."""
    unexplained: Array | float = 1.0
    """The share of the rows' own standard error that a cross-fitted control has left."""

    @classmethod
    def of_run(cls, run: Run, estimate: Estimate | None = None) -> "Reading":
        cross_fitted = estimate is None and run.cross_fitted
        replicates = _replicates_of(run) if estimate is None and not cross_fitted else None
        estimate = run.estimate() if estimate is None else estimate
        return cls(
            estimate,
            run.rows,
            run.witness(),
            run.extremes(),
            run.engine.goal.confidence,
            sequential=run.engine.goal.has_tolerance,
            unit=run.unit,
            probabilities=strata_of(run.plan),
            replicates=replicates,
            can_cancel=not isinstance(run, SequenceRun) or run.plan.estimator is not None,
            unexplained=_unexplained(estimate, run.unfitted_estimate()) if cross_fitted else 1.0,
        )

    @classmethod
    def of_batch(cls, batch: Batch, confidence: float) -> "Reading":
        """From independent, unweighted rows."""
        estimate = Summary(Moments.of(batch.values.T), np.ones(1)).mean()
        extremes = [tails.Extremes.of(column) for column in batch.values.T]
        return cls(estimate, len(batch), Witness.of(batch), extremes, confidence)

    @cached_property
    def targets(self) -> list[TargetReading]:
        skewness = least_variance = np.zeros(len(self.extremes))
        if self.replicates is not None:
            far_rows = map(self.replicates.far_row_skewness, self.extremes, self.estimate.variance)
            skewness = np.array(list(far_rows))
            row_variances = self.witness.values[:_SAMPLE_ROWS].var(axis=0)
            least_variance = self.replicates.least_variance(self.estimate.variance, row_variances)
        below, above = intervals.margins(
            self.estimate,
            self.confidence,
            sequential=self.sequential,
            expected_skewness=skewness,
            least_variance=least_variance,
        )
        return [self._target(at, float(below[at]), float(above[at])) for at in range(len(below))]

    def shortfall(self, goal: Goal, units: Array) -> float:
        """How many times too wide the worst interval is."""
        half_widths = np.array([target.half_width for target in self.targets])
        ratios = half_widths / goal.tolerance(self.estimate.value, units)
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())

    @cached_property
    def _balance(self) -> Array | None:
        """What undoes the strata's uneven shares of the witnessed rows."""
        strata = self.witness.strata
        if strata is None or self.probabilities is None:
            return None
        return np.asarray(self.probabilities[strata] * len(strata) / np.bincount(strata)[strata])

    @cached_property
    def row_weights(self) -> Array | None:
        """What makes the witnessed rows a fair sample of the problem."""
        balance, weights = self._balance, self.witness.weights
        if balance is None or weights is None:
            return weights if balance is None else balance
        return np.asarray(balance * weights)

    def row_variance(self) -> float:
        """The first target's variance in one row of the plan's integrand, without any design."""
        rows, balance = self.witness.values[:, 0], self._balance
        if balance is None:
            return float(rows.var())
        return float(balance @ (rows - balance @ rows / len(rows)) ** 2 / len(rows))

    def plain_variances(self) -> Array | None:
        """The first target's variance under plain sampling, in each system, if the model ran."""
        terms, weights = self.witness.terms, self.row_weights
        if terms is None or weights is None:
            return None if terms is None else np.asarray(terms.var(axis=0))
        mean = weights @ terms / len(terms)
        if self.witness.weights is None:
            return np.asarray(weights @ (terms - mean) ** 2 / len(terms))
        return np.asarray(weights @ terms**2 / len(terms) - mean**2).clip(0)

    @cached_property
    def support(self) -> float:
        """About how many witnessed rows carry the first target's variance, or its weighted sum."""
        rows = self.witness.values[:, 0]
        weighted = self.witness.weights is not None
        sizes = np.abs(rows) if weighted else (rows - rows.mean()) ** 2
        sizes /= sizes.max()
        effective = sizes.sum() ** 2 / (sizes @ sizes) / (_WEIGHTED_DISCOUNT if weighted else 1)
        return float(effective) if effective > 0 else 0.0

    def effective_sample_size(self) -> float | None:
        """Kish's, of the weights, scaled to the whole run."""
        weights = self.witness.weights
        if weights is None:
            return None
        return float(self.rows * weights.mean() ** 2 / np.mean(weights**2))

    def is_evenly_weighted(self, target: int) -> bool:
        """Whether importance weights are so near ideal that no row is far above the usual one."""
        if self.witness.weights is None:
            return False
        largest = max(self.extremes[target].highest[-1], -self.extremes[target].lowest[0])
        return bool(largest < _EVEN_WEIGHTS * abs(np.median(self._sample(target))))

    def tail_index(self, target: int, margin: float = tails.CONVINCING) -> float | None:
        """The index of the rows' tail, if their variance seems infinite."""
        if self.is_evenly_weighted(target):
            return None  # beside so narrow a bulk, any other row looks far
        return self.extremes[target].tail_index(self._sample(target), self.rows, margin)

    def unweighted_tail_index(self) -> float | None:
        """The tail index of the model's own first target, heavy or not, under a tilted plan."""
        terms, weights = self.witness.terms, self.row_weights
        if terms is None or weights is None or self.witness.weights is None:
            return None
        if self.is_evenly_weighted(0):  # they follow the tail to its end, where a finite one shows
            return tails.tilted_tail_index(terms[:, 0], weights, _EVEN_DEPTH)
        return tails.tilted_tail_index(terms[:, 0], weights)

    def _sample(self, target: int) -> Array:
        return self.witness.values[:_SAMPLE_ROWS, target]

    def _target(self, index: int, below: float, above: float) -> TargetReading:
        value = float(self.estimate.value[index])
        stderr = float(np.sqrt(self.estimate.variance[index]))
        extremes = self.extremes[index]
        least, most = float(extremes.lowest[0]), float(extremes.highest[-1])
        events = extremes.exceptions(FEW_EVENTS, self.rows)
        binary = {least, most} <= {0, 1} and _is_binary(self.witness.values[:, index])
        floor = self._unseen_size(index, stderr)
        floor *= intervals.unseen_chance(self.rows, self.confidence)
        rounding = intervals.rounding_error(value, most - least)
        interval = value - max(below, floor, rounding), value + max(above, floor, rounding)
        if binary and events is not None:
            trials = self._trials()
            interval = intervals.exact_binomial(value * trials, trials, self.confidence)
        elif binary or self._is_weighted_indicator(index):
            interval = intervals.of_probability(interval, value)
        signed = least < 0 < most
        return TargetReading(value, stderr, interval, floor, rounding, events, binary, signed)

    def _is_weighted_indicator(self, index: int) -> bool:
        rows, weights = self.witness.values[:, index], self.witness.weights
        return weights is not None and bool(((rows == 0) | (rows == weights)).all())

    def _trials(self) -> int:
        """How many independent trials the rows are worth at least; a unit's may come in pairs."""
        heaviest = 1.0 if self.row_weights is None else max(self.row_weights.max(), 1.0)
        return max(round(self.rows / heaviest / min(self.unit, 2)), 1)

    def _unseen_size(self, index: int, stderr: float) -> float:
        """How far off a row might be, in a region so small that no point has hit it yet."""
        sample, extremes = self._sample(index), self.extremes[index]
        if extremes.lowest[0] == extremes.highest[-1]:
            # A constant model is reported as such. A constant stand-in for it proves less.
            return 0.0 if self.witness.terms is not None else abs(float(sample[0]))
        size = unseen.largest_jump(sample)
        if self.witness.weights is not None:
            size = max(size, unseen.missed_weight(sample, self.rows))
        size *= float(np.broadcast_to(self.unexplained, len(self.extremes))[index])
        if self.can_cancel:
            size = max(size, unseen.cancelled_spread(sample, self.rows, stderr))
        return size


def _replicates_of(run: Run) -> Replicates | None:
    sampler = run.plan.sampler
    if not isinstance(run, SequenceRun) or not isinstance(sampler, SequenceSampler):
        return None
    halves = run.level(min(2, run.stretches))
    return Replicates(run.replicates, run.rows, sampler.best_rate, halves.variance)


def _is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _unexplained(adjusted: Estimate, own: Estimate) -> Array:
    return np.asarray(np.fmin(np.sqrt(adjusted.variance / own.variance), 1))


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
