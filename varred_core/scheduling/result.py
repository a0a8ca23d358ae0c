"""The estimate that an outcome holds, and whether it can be trusted."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.goal import Goal
from varred_core.models.calls import Calls
from varred_core.probing.facts import Facts, Located
from varred_core.scheduling.outcome import Outcome
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.scheduling.stages.stopping import Stop
from varred_core.statistics.target import TargetReading

_NO_VARIANCE = 2.1  # a tail index under 2, but for the error of estimating it
_SUSPECT_INDEX = 3.3  # a tilt that stops short of an index of 2 makes it look about this light
_BENDS_TO_A_BOUND = 4
"""A power law keeps its index. One that grows so many times farther out is the flank of a peak."""


@dataclass(frozen=True)
class Result:
    outcome: Outcome
    goal: Goal
    plan: Plan
    stage: Stage | None
    """None where the estimate is the survey's."""
    reading: Reading | None
    """None in a dry run."""
    units: Array
    shortfalls: Mapping[str, float] = field(default_factory=dict)
    """How many times too wide each target's interval is."""
    heavy_tails: Mapping[str, float] | None = None
    """The tail index of each target whose rows seem to have no variance."""
    hidden_tail: float | None = None
    """The tail index of the model's own first target, if it is heavy under a tilted plan."""
    apart: tuple["Result", ...] = ()
    """Of the targets that had runs of their own. All else here leaves those out."""

    @property
    def facts(self) -> Facts:
        return self.outcome.facts

    @property
    def runs(self) -> tuple["Result", ...]:
        """Its own, and then those apart."""
        return self, *self.apart

    @property
    def located(self) -> Located | None:
        """Of all the targets, those apart too."""
        return self.outcome.apart.whole if self.outcome.apart else self.facts.located

    @property
    def calls(self) -> Calls | None:
        """Set if the rows are whole calls of a script that averages its own paths."""
        model = self.facts.systems[0].probed.model
        return model if isinstance(model, Calls) else None

    @property
    def names(self) -> list[str]:
        """Of the plan's techniques, those within each call first."""
        within = self.calls.steering.names if self.calls else ()
        return [*within, *(part.name for part in self.plan.techniques)] or self.plan.names

    @property
    def is_telescoped(self) -> bool:
        """Whether it is a sum over cheaper versions, of which the stage is only the first term."""
        return bool(self.outcome.versions and self.outcome.versions.reading)

    @property
    def shortfall(self) -> float:
        return max(self.shortfalls.values(), default=math.inf)

    @property
    def converged(self) -> bool | None:
        if not self.goal.has_tolerance or self.reading is None:
            return None
        doubtful = self.heavy_tails or self.hidden_tail or self.outcome.stop is Stop.CUT_SHORT
        unsound = any(finding.unreliable for finding in self.facts.findings)
        return self.shortfall <= 1 and not (doubtful or unsound or self.is_constant)

    @property
    def is_constant(self) -> bool:
        """Whether no target has varied, which may only show that the model fixes its seed."""
        return all(map(self.never_varied, range(len(self.facts.targets))))

    def never_varied(self, target: int) -> bool:
        """Whether the model gave one value in every row, and is not known to give just 0 or 1."""
        reading, parser = self.reading, self.facts.systems[0].probed.model.parser
        if reading is None or reading.sample.terms is None or reading.rows < 2:
            return False
        is_constant = reading.targets[target].events == 0
        agree = self.systems_agree(reading.targets[target])
        name = self.facts.targets[target]
        is_chance = parser.is_indicator(name) or self.facts.is_probability(name)
        return is_constant and not agree and not is_chance

    def systems_agree(self, target: TargetReading) -> bool:
        """Whether a difference was zero in every row, though the systems' own values vary."""
        if not self.facts.is_comparison or (target.value, target.events) != (0, 0):
            return False
        terms = self.reading.sample.terms if self.reading else None
        return terms is not None and bool(np.ptp(terms[:, 0]) > 0)

    @property
    def is_near_zero(self) -> bool:
        """Whether a relative tolerance went unmet because a mean cannot be told from zero."""
        if self.reading is None or self.converged is not False or self.goal.atol:
            return False
        return self.shortfall > 1 and any(target.is_near_zero for target in self.reading.targets)


class ShowsResult(ABC):
    """A progress display that shows the estimate so far."""

    @abstractmethod
    def follow(self, result: Callable[[], Result]) -> None:
        """`result` gives the latest one whenever it is called."""


def result_of(outcome: Outcome, goal: Goal, *, dry_run: bool) -> Result:
    facts = outcome.facts
    units = facts.units
    if dry_run:
        plan = outcome.choice.stage.plan if outcome.choice else Plan(facts.integrand)
        return Result(outcome, goal, plan, None, None, units)
    plan, stage, columns = _estimate(outcome, goal.confidence)
    reading = columns.of(facts.estimands)
    indices = {name: reading.tail_index(at) for at, name in enumerate(facts.targets)}
    heavy = {name: index for name, index in indices.items() if index is not None}
    shortfalls = dict(zip(facts.targets, reading.shortfalls(goal, units).tolist(), strict=True))
    hidden = _hidden_tail(outcome, columns)
    others = outcome.apart.outcomes if outcome.apart else ()
    apart = tuple(result_of(other, goal, dry_run=False) for other in others)
    return Result(outcome, goal, plan, stage, reading, units, shortfalls, heavy, hidden, apart)


def _estimate(outcome: Outcome, confidence: float) -> tuple[Plan, Stage | None, Reading]:
    stage = outcome.choice.stage if outcome.choice else None
    if stage is not None and outcome.versions and outcome.versions.reading:
        return stage.plan, stage, outcome.versions.reading
    if outcome.salvage is not None:
        return outcome.salvage[0], stage, outcome.salvage[1]
    if stage is not None and stage.rows:
        reading = Reading.of_stage(stage)
        # A stage may be cut short before every stratum or replicate has its rows.
        if np.isfinite(reading.estimate.variance).all():
            return stage.plan, stage, reading
    facts = outcome.facts
    return Plan(facts.integrand), None, Reading.of_batch(facts.survey.batch, confidence)


def _hidden_tail(outcome: Outcome, reading: Reading) -> float | None:
    survey = outcome.facts.survey.batch
    index = None if survey.margin is not None else reading.unweighted_tail_index()
    if index is None or index < _NO_VARIANCE:
        return index
    if index > _SUSPECT_INDEX or reading.is_evenly_weighted(0) or outcome.choice is None:
        return None
    trials = [forecast.trial for forecast in outcome.choice.forecasts]
    untilted = [trial.reading for trial in trials if not trial.is_weighted]
    untilted.append(Reading.of_batch(survey, reading.confidence))
    nearer = min(filter(None, (plain.tail_index(0) for plain in untilted)), default=0)
    return nearer if index < _BENDS_TO_A_BOUND * nearer else None
