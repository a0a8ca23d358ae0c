"""The numbers that a consultation arrived at."""

import math
from functools import cached_property

import numpy as np

from varred_core.advising.consultation import Consultation
from varred_core.advising.fallback import narrowest_pilot
from varred_core.choosing.trials import Forecast, is_indicator
from varred_core.running.plan import Plan
from varred_core.running.reading import Reading
from varred_core.running.runs import Run
from varred_core.running.stopping import Stop


class Result:
    def __init__(self, consultation: Consultation) -> None:
        self.request, self.engine, self.entries = (
            consultation.request,
            consultation.engine,
            consultation.entries,
        )
        self.facts, self.record = consultation.facts, consultation.record
        self.goal = self.engine.goal
        self.reading, self.run = self.record.reading, self.record.run
        if self.reading is None and self.run is not None and self.run.rows:
            self.reading = Reading.of_run(self.run)
            if not np.isfinite(self.reading.estimate.variance).all():
                self.reading = None  # cut short before every stratum or replicate had its rows
        if self.reading is None:
            self.reading, self.run = (None, None) if self.request.dry_run else self._fallback()
        verdict = self.record.verdict
        if self.run is not None and self.run is not self.record.run:
            self.plan = self.run.plan
        elif verdict is not None and (self.run is not None or self.request.dry_run):
            self.plan = verdict.plan
        else:
            self.plan = Plan(self.facts.integrand)
        self.units = np.broadcast_to(self.facts.plain.units, len(self.facts.targets))

    @cached_property
    def shortfall(self) -> float:
        """How many times too wide the worst interval is."""
        return self.reading.shortfall(self.goal, self.units) if self.reading else math.inf

    @cached_property
    def heavy_tails(self) -> dict[str, float]:
        """The tail index of each target whose rows seem to have no variance."""
        if self.reading is None:
            return {}
        indices = {name: self.reading.tail_index(at) for at, name in enumerate(self.facts.targets)}
        return {name: index for name, index in indices.items() if index is not None}

    @cached_property
    def hidden_tail(self) -> float | None:
        """The tail index of the model's first target, if it is heavy under the weights too."""
        if self.reading is None or self.facts.plain.batch.margin is not None:
            return None
        index = self.reading.unweighted_tail_index()
        if index is None or index < 2.1:
            return index
        if self.reading.is_evenly_weighted(0):
            return None
        # A proposal that stops short of the tail makes it look lighter, so ask the plain pilots.
        pilots = [each.trial.reading for each in self.forecasts]
        plain = [each for each in pilots if each.witness.weights is None]
        plain.append(Reading.of_batch(self.facts.plain.batch, self.goal.confidence))
        found = [heavy for each in plain if index < 3.3 and (heavy := each.tail_index(0))]
        return min(found, default=None)

    @property
    def is_near_zero(self) -> bool:
        """Whether a relative tolerance went unmet because a mean cannot be told from zero."""
        unmet = self.converged is False and self.shortfall > 1 and not self.goal.atol
        return unmet and bool(
            self.reading and any(each.is_near_zero for each in self.reading.targets)
        )

    @property
    def converged(self) -> bool | None:
        if not self.goal.has_tolerance or self.request.dry_run:
            return None
        doubtful = self.heavy_tails or self.hidden_tail or self.record.stop is Stop.CUT_SHORT
        return self.shortfall <= 1 and not doubtful

    @cached_property
    def system_variances(self) -> list[float]:
        """The first target's variance under plain sampling, in each system."""
        if self.reading is not None and is_indicator(self.facts) and self._looks_like_a_chance():
            chance = self.reading.targets[0].value
            return [max(chance * (1 - chance), 0.0)]  # an adjusted estimate can leave [0, 1]
        if self.reading is not None and (own := self.reading.plain_variances()) is not None:
            return list(own)
        batch = self.facts.plain.batch
        return list((batch.values[:, :1] if batch.systems is None else batch.systems).var(axis=0))

    @cached_property
    def variance_ratio(self) -> float:
        if self.reading is None:
            return next(
                (each.variance_ratio for each in self.forecasts if each.trial.plan is self.plan),
                math.nan,
            )
        if not self.plan.techniques and len(self.facts.systems) == 1:
            return 1.0
        plain = np.float64(sum(self.system_variances)) * self.facts.integrand.evaluations
        evaluations = self.reading.rows * self.plan.integrand.evaluations
        return float(plain / (self.reading.estimate.variance[0] * evaluations))

    @property
    def efficiency(self) -> float:
        if self.run is None or not self.plan.techniques:
            return self.variance_ratio if self.reading else math.nan
        plain = self.facts.plain.seconds_per_row / self.facts.integrand.evaluations
        return self.variance_ratio * plain / (self.run.seconds / self.run.evaluations)

    @property
    def forecasts(self) -> list[Forecast]:
        return self.record.verdict.forecasts if self.record.verdict else []

    def projection(self) -> tuple[float, float]:
        """The evaluations and seconds that the main run was expected to take."""
        verdict = self.record.verdict
        if verdict is None:
            return math.nan, math.nan
        plain_pace = self.facts.plain.seconds_per_row / self.facts.integrand.evaluations
        cost = verdict.plan.cost / verdict.plan.integrand.evaluations
        counted_pace = (
            plain_pace * cost * self.facts.integrand.evaluations / self.facts.integrand.cost
        )
        # A small trial of a fast model is mostly overhead, which the main run will not have.
        pace = (
            verdict.pace
            if verdict.pace and verdict.pace > 5e-6
            else min(counted_pace, verdict.pace or math.inf)
        )
        evaluations = min(
            verdict.evaluations, self.goal.n or math.inf, (self.goal.seconds or math.inf) / pace
        )
        return evaluations, evaluations * pace

    def _fallback(self) -> tuple[Reading, Run | None]:
        survey = Reading.of_batch(self.facts.plain.batch, self.goal.confidence)
        if self.record.stop is not Stop.CUT_SHORT or self.record.race is None:
            return survey, None
        return narrowest_pilot(self.record.race.trials, survey)

    def _looks_like_a_chance(self) -> bool:
        """A survey of only zeros does not show that the target is an indicator."""
        assert self.reading is not None
        terms = self.reading.witness.terms
        return (
            bool(np.isin(terms, (0, 1)).all())
            if terms is not None
            else 0 <= self.reading.targets[0].value <= 1
        )
