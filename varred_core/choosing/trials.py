"""Short runs of rival plans, and what they say of each plan's cost to the goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from varred_core.probing.facts import Facts
from varred_core.running.engine import UNLIMITED
from varred_core.running.plan import Plan
from varred_core.running.reading import Reading
from varred_core.running.runs import Run
from varred_core.running.sequences import REPLICATES, SequenceRun
from varred_core.techniques.technique import Adjustment, Reformulation, Technique

RELIABLE_ROWS = 8
_LUCKY_GAIN = 2.2
_TILTED_RATE = 1.5  # weights are never smooth enough for more to last


class Trial:
    """A plan's pilot run. `update` must follow every round."""

    def __init__(self, run: Run) -> None:
        self.run, self.is_sequence = run, isinstance(run, SequenceRun)
        self.update()

    def update(self) -> None:
        self.reading = reading = Reading.of_run(self.run)
        self.value = float(reading.estimate.value[0])
        self.variance, self.rate = self.run.trend()
        self.row_variance = reading.row_variance()
        few_large_units = self.run.unit > 4 and self.run.rows < 64 * self.run.unit
        if self.variance > 0 and (few_large_units or self.is_sequence):
            self._temper(self.row_variance / (self.variance * self.run.rows))
        self.reliable = reading.support >= RELIABLE_ROWS
        variances = reading.plain_variances()
        total = math.nan if variances is None else float(variances.sum())
        self.plain_variance = total if math.isfinite(total) else None  # tilted rows may overflow

    def _temper(self, gain: float) -> None:
        """`gain` is over single rows: a steadier, if blunter, guide to the gain to come."""
        if gain < _LUCKY_GAIN:  # among a dozen trials, one will show this much by chance
            self.variance, self.rate = self.variance * math.sqrt(max(gain, 1)), 1.0
        elif self.is_sequence:
            overall = math.log(gain) / math.log(max(self.run.rows / REPLICATES, 4))
            self.rate = (self.rate + 1 + min(overall, 0.9 if self.rate < 2 else 2.0)) / 2
            if self.reading.witness.weights is not None:
                self.rate = min(self.rate, _TILTED_RATE)

    @cached_property
    def law(self) -> tuple[str, ...]:
        """Trials that agree in this have rows of the same law."""
        techniques = self.plan.techniques
        return tuple(t.name for t in techniques if isinstance(t, Reformulation) and not is_aid(t))

    @property
    def plan(self) -> Plan:
        return self.run.plan


@dataclass(frozen=True)
class Forecast:
    trial: Trial
    evaluations: float
    """To the goal, or to the precision that the budget allows the best plan."""
    score: float
    """The counted cost of those: lower is better."""
    variance_ratio: float


class Judge:
    """Compares trials against the best knowledge that any of them has of the problem."""

    def __init__(self, facts: Facts, trials: Sequence[Trial]) -> None:
        self.facts, self.trials = facts, trials
        self._normal_quantile = float(special.ndtri((1 + facts.engine.goal.confidence) / 2))
        batch = facts.plain.batch
        terms = batch.values[:, :1] if batch.systems is None else batch.systems
        self.mean, self.plain_variance = (
            float(batch.values[:, 0].mean()),
            float(terms.var(axis=0).sum()),
        )
        informative = [each for each in trials if each.value]
        if informative:
            best = min(
                informative, key=lambda each: (not each.reliable, each.variance / each.value**2)
            )
            self.mean = best.value
            if is_indicator(facts):
                self.plain_variance = abs(self.mean * (1 - self.mean))
            elif best.reading.witness.weights is not None and best.plain_variance:
                self.plain_variance = best.plain_variance
            elif seen := [each.plain_variance for each in trials if each.plain_variance]:
                self.plain_variance = float(np.mean([self.plain_variance, *seen]))

    def forecasts(self) -> list[Forecast]:
        """Best first."""
        goal, limit = self.facts.engine.goal, min(self.facts.limit, self.facts.ceiling)
        tolerance = float(goal.tolerance(np.array([self.mean]), self.facts.plain.units[:1])[0])
        variances = [self._variance(each) for each in self.trials]
        pairs = list(zip(self.trials, variances, strict=True))
        unbounded = limit > UNLIMITED / 2 and tolerance > 0
        reachable = 0.0 if unbounded else min(self._half_width(*p, max(limit, 1)) for p in pairs)
        # When n binds, the user has fixed the price, and only the variance counts.
        by_count = goal.n is not None and goal.n <= self.facts.horizon and reachable > tolerance
        forecasts = []
        for trial, variance in pairs:
            needed = self._needed(trial, variance, max(tolerance, reachable))
            cost = 1.0 if by_count else trial.plan.cost / trial.plan.integrand.evaluations
            score = needed * cost * _handicap(trial)
            ratio = np.float64(self.plain_variance) / (variance * trial.run.rows)
            ratio *= self.facts.integrand.evaluations / trial.plan.integrand.evaluations
            is_plain = not trial.plan.techniques and len(self.facts.systems) == 1
            forecasts.append(Forecast(trial, needed, score, 1.0 if is_plain else float(ratio)))
        return sorted(forecasts, key=lambda each: each.score)

    def to_tolerance(self, trial: Trial) -> float:
        """The evaluations that the plan needs for the tolerance alone; infinite without one."""
        goal = self.facts.engine.goal
        tolerance = float(goal.tolerance(np.array([self.mean]), self.facts.plain.units[:1])[0])
        return self._needed(trial, self._variance(trial), tolerance) if tolerance else math.inf

    def _variance(self, trial: Trial) -> float:
        """A trial that missed a rare event or a peak must not pass for precise."""
        plain = self.plain_variance / trial.run.rows
        if trial.plain_variance is None:
            return trial.variance if trial.value or trial.variance else plain
        if trial.reading.witness.weights is not None:
            if not trial.reliable:
                return max(4 * trial.variance, trial.value**2) or plain
            # Weights have a long tail, and a trial that happened to miss it is no better for that.
            kin = [each for each in self.trials if each.law == trial.law]
            pooled = sum(each.row_variance * each.run.rows for each in kin)
            pooled /= sum(each.run.rows for each in kin)
            return trial.variance * (pooled / trial.row_variance if trial.row_variance else 1.0)
        if not trial.plain_variance or not (trial.reliable or len(self.facts.systems) > 1):
            return plain
        return trial.variance * self.plain_variance / trial.plain_variance

    def _half_width(self, trial: Trial, variance: float, evaluations: float) -> float:
        growth = evaluations / trial.run.evaluations
        spread = self._quantile(trial) * math.sqrt(variance) * growth ** (-trial.rate / 2)
        return float(max(spread, trial.reading.targets[0].floor / growth))

    def _needed(self, trial: Trial, variance: float, half_width: float) -> float:
        if not half_width > 0:
            return self.facts.evaluations_needed()
        shortfall = self._quantile(trial) * math.sqrt(variance) / half_width
        # Only a rate that the trial has the rows to show is trusted.
        rate = trial.rate if trial.reliable else 1.0
        growth = max(
            min(shortfall, 1e50) ** (2 / rate), trial.reading.targets[0].floor / half_width
        )
        return float(max(growth * trial.run.evaluations, 64))

    def _quantile(self, trial: Trial) -> float:
        return self._normal_quantile * (1.2 if trial.is_sequence else 1.0)


def _handicap(trial: Trial) -> float:
    """Between equals, the simpler plan. A design needs less help as it grows than a trial shows."""
    return math.prod(
        1.3 if is_aid(each) or (trial.is_sequence and isinstance(each, Adjustment)) else 1.05
        for each in trial.plan.techniques
    )


def is_aid(technique: Technique) -> bool:
    return isinstance(technique, Reformulation) and technique.needs_design


def is_indicator(facts: Facts) -> bool:
    """Whether the first target is a probability, whose plain variance follows from its mean."""
    batch = facts.plain.batch
    first = batch.values[:, 0]
    return batch.systems is None and bool(((first == 0) | (first == 1)).all())
