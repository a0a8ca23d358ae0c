"""Turn what a run has seen into intervals, and note whatever makes them doubtful."""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import Refuted
from varred_core.running.blocks import Witness, strata_of
from varred_core.running.goal import Goal
from varred_core.running.runs import Run
from varred_core.running.sequences import SequenceRun
from varred_core.sampling.integrand import Batch
from varred_core.statistics import intervals, tails
from varred_core.statistics.moments import Moments
from varred_core.statistics.summary import Estimate, Summary
from varred_core.techniques.parts import SequenceSampler

FEW_EVENTS = 10
SMALL_SAMPLE = 30
_REFUTING_CONFIDENCE = 1 - 1e-6  # each declaration is looked at after every round


@dataclass(frozen=True)
class TargetReading:
    value: float
    stderr: float
    interval: tuple[float, float]
    floor: float
    """The part of the half-width that stands for what no row has shown yet."""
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
        return max(self.value - self.interval[0], self.interval[1] - self.value)


@dataclass(frozen=True)
class Reading:
    estimate: Estimate
    rows: int
    witness: Witness
    extremes: list[tails.Extremes]
    confidence: float
    wary: bool = False
    unit: int = 1
    probabilities: Array | None = None
    can_cancel: bool = True
    """Whether a variance of zero may only mean that no row has shown the exception yet."""

    @classmethod
    def of_run(cls, run: Run, estimate: Estimate | None = None) -> "Reading":
        goal = run.engine.goal
        return cls(
            _guarded(run) if estimate is None else estimate,
            run.rows,
            run.witness(),
            run.extremes(),
            goal.confidence,
            goal.has_tolerance or isinstance(run, SequenceRun),
            run.unit,
            strata_of(run.plan),
            not isinstance(run, SequenceRun) or run.plan.estimator is not None,
        )

    @classmethod
    def of_batch(cls, batch: Batch, confidence: float) -> "Reading":
        """From independent, unweighted rows."""
        estimate = Summary(Moments.of(batch.values.T), np.ones(1)).mean()
        extremes = [tails.Extremes.of(column) for column in batch.values.T]
        return cls(estimate, len(batch), Witness.of(batch), extremes, confidence)

    @cached_property
    def targets(self) -> list[TargetReading]:
        halves = intervals.half_width(self.estimate, self.confidence, wary=self.wary)
        return [self._target(index, float(half)) for index, half in enumerate(halves)]

    def shortfall(self, goal: Goal, units: Array) -> float:
        """How many times too wide the worst interval is."""
        halves = np.array([each.half_width for each in self.targets])
        ratios = halves / goal.tolerance(self.estimate.value, units)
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
        effective = sizes.sum() ** 2 / (sizes @ sizes) / (3 if weighted else 1)
        return float(effective) if effective > 0 else 0.0

    def effective_sample_size(self) -> float | None:
        """Kish's, of the weights, scaled to the whole run."""
        weights = self.witness.weights
        if weights is None:
            return None
        return float(self.rows * weights.mean() ** 2 / np.mean(weights**2))

    def is_evenly_weighted(self, target: int) -> bool:
        """Whether importance weights are so near ideal that no row is far above the usual one."""
        extremes = self.extremes[target]
        largest = max(extremes.highest[-1], -extremes.lowest[0])
        return self.witness.weights is not None and largest < 3 * abs(self._median(target))

    def tail_index(self, target: int) -> float | None:
        """The index of the rows' tail, if their variance seems infinite."""
        if self.is_evenly_weighted(target):
            return None  # beside so narrow a bulk, any other row looks far
        return self.extremes[target].tail_index(self._median(target), self.rows)

    def unweighted_tail_index(self) -> float | None:
        """The tail index of the model's own first target, heavy or not, under a tilted plan."""
        terms, weights = self.witness.terms, self.row_weights
        if terms is None or weights is None or self.witness.weights is None:
            return None
        # Even weights follow the tail to its end, where a finite one shows that it is.
        depth = 40 if self.is_evenly_weighted(0) else 400
        return tails.tilted_tail_index(terms[:, 0], weights, depth)

    def _median(self, target: int) -> float:
        return float(np.median(self.witness.values[:4096, target]))

    def _target(self, index: int, half: float) -> TargetReading:
        value, stderr = (
            float(self.estimate.value[index]),
            float(np.sqrt(self.estimate.variance[index])),
        )
        rows, extremes = self.witness.values[:, index], self.extremes[index]
        least, most = extremes.lowest[0], extremes.highest[-1]
        exceptions = extremes.exceptions(
            extremes.lowest[min(FEW_EVENTS, len(extremes.lowest) // 2)]
        )
        rare = exceptions < min(FEW_EVENTS, self.rows / 2)
        binary = least in (0, 1) and most in (0, 1) and bool(((rows == 0) | (rows == 1)).all())
        unseen = intervals.unseen_chance(self.rows, self.confidence)
        floor = unseen * self._unseen_size(rows, stderr, constant=least == most)
        # Below this, rounding in the sums and in the inversion outweighs the sampling error.
        rounding = 4 * float(np.spacing(abs(value))) + 1e-14 * float(most - least)
        half = max(half, floor, rounding)
        low, high = value - half, value + half
        if binary and rare:
            heaviest = 1.0 if self.row_weights is None else max(self.row_weights.max(), 1.0)
            trials = max(round(self.rows / heaviest / min(self.unit, 2)), 1)
            low, high = intervals.exact_binomial(value * trials, trials, self.confidence)
        elif binary:
            low, high = max(low, min(value, 0.0)), min(high, max(value, 1.0))
        events = exceptions if rare else None
        return TargetReading(
            value, stderr, (low, high), floor, rounding, events, binary, least < 0 < most
        )

    def _unseen_size(self, rows: Array, stderr: float, *, constant: bool) -> float:
        """How far off a row might be, in a region so small that no point has hit it yet."""
        if constant:  # a constant model is reported as such; a constant stand-in proves less
            return 0.0 if self.witness.terms is not None else abs(float(rows[0]))
        spread = float(rows[:8192].std())
        cancelled = self.can_cancel and stderr * np.sqrt(self.rows) < 1e-7 * spread
        # A good proposal makes rows nearly equal, but for a few that land where the target is nil.
        stray = self.witness.weights is not None and self.rows < 1024
        return max(
            tails.largest_jump(rows[:8192]), spread * cancelled, abs(float(rows.mean())) * stray
        )


def _guarded(run: Run) -> Estimate:
    """The replicates' own estimate, guarded against each way in which they agree by luck."""
    whole, sampler = run.estimate(), run.plan.sampler
    if not isinstance(run, SequenceRun) or run.stretches == 1:
        return whole
    assert isinstance(sampler, SequenceSampler)
    # At a jump, replicates can all agree by luck. Their halves will not have.
    jump = run.level(2).variance * 2 ** (1 - sampler.best_rate)
    # A long tail leaves one far row to decide each replicate, and all of those may be tame.
    far = np.array([each.farthest_variance(run.replicates, run.rows) for each in run.extremes()])
    far *= run.replicates / run.rows**2
    tail = far * (far < 25 * whole.variance)
    # A lattice leaves little but its row nearest a face, and those may all be tame too.
    pieces = min(run.stretches, 4)
    seen = np.fmax(whole.variance, run.level(pieces).variance / pieces)
    one_row = run.witness().values[:4096].var(axis=0) / run.rows**2
    outruns_nets = sampler.best_rate > SequenceSampler.best_rate
    face = 1.7 * one_row * (outruns_nets & (seen > one_row / 10))
    hinted = 0.3 * np.sqrt(run.stretches) * np.abs(run.level(run.stretches).skewness)
    return replace(
        whole,
        variance=np.fmax.reduce([whole.variance, jump, tail, face]),
        skewness=np.fmax(np.abs(whole.skewness), hinted),
    )


def refutation(run: Run, known: Container[str]) -> Refuted | None:
    """The declaration that the run's own rows contradict most clearly, besides those known."""
    if not run.layout.checks:
        return None
    estimate, first = run.summary(watched=True).mean(), run.layout.outputs
    allowed = intervals.half_width(estimate, _REFUTING_CONFIDENCE)
    allowed += 1e-8 + intervals.unseen_chance(run.rows, _REFUTING_CONFIDENCE)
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
