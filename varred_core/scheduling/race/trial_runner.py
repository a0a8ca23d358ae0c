"""Give plans their trials, rank them, and catch their techniques' faults."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np

from varred_core.errors import NotApplicable, Refuted
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.facts import Facts
from varred_core.scheduling.learning import TAUGHT_ROWS
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.contradictions import contradicted
from varred_core.scheduling.race.forecasts import forecasts
from varred_core.scheduling.race.pilot import Allowance
from varred_core.scheduling.race.planning import Planner
from varred_core.scheduling.race.standings import Standings
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.recipes import culprit_of
from varred_core.scheduling.stages.one_net import OneNetStage
from varred_core.scheduling.stages.plan import Plan, Recipe
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.sequences import LEAST_REPLICATES, SequenceStage, start_stage
from varred_core.scheduling.stages.stage import Stage, capacity
from varred_core.scheduling.stages.stopping import grow
from varred_core.techniques.parts import SequenceSampler
from varred_core.techniques.registry import Registry
from varred_core.techniques.technique import Design, Technique


class TrialRunner:
    """Its standings, obstacles and failures are values: it replaces them, and others only read."""

    def __init__(
        self, facts: Facts, evaluator: Evaluator, failures: Mapping[str, Exception]
    ) -> None:
        self.facts, self.evaluator, self.planner = facts, evaluator, Planner(facts, evaluator)
        self.standings = Standings((), facts.plain_evaluations())
        self.failures = failures
        """The techniques that are out for a fault, and why."""
        self.obstacles: Mapping[str, NotApplicable] = {}
        """Why a technique did not suit the last plan that it was offered."""
        self.first_stage: Stage | None = None
        self.may_fit = False
        """Whether the first stage's rows will be offered to the learnt controls."""
        self._seed = evaluator.stream("trial")  # common random numbers sharpen the comparison

    def room(self) -> int:
        """The evaluations that the pilots have left."""
        return self.evaluator.budget.left(rules.RACE_ENDS)

    def start(self, plan: Plan, purpose: str | None = None) -> Stage:
        """A stage with a seed for that purpose alone, or else with the one that trials share."""
        seed = self._seed if purpose is None else self.evaluator.stream(purpose)
        begin = OneNetStage if self._suits_one_net(plan) else start_stage
        return begin(plan, self.evaluator, seed, self.facts.mean_checks())

    def _suits_one_net(self, plan: Plan) -> bool:
        """Its gain does not show in the interval, so a run that stops on one has no use for it."""
        goal, sampler = self.evaluator.budget.goal, plan.sampler
        is_short = (goal.n or math.inf) <= TAUGHT_ROWS * plan.integrand.evaluations
        cancels = isinstance(sampler, SequenceSampler) and sampler.stretches_cancel
        is_first = self.may_fit and self.first_stage is None
        return cancels and is_first and is_short and not goal.has_tolerance

    def first_design(self, registry: Registry) -> Plan:
        """The first that applies with no rows to learn from; or else plain sampling."""
        for design in registry.in_role(Design):
            with suppress(NotApplicable):
                return self.planner.build((design,), Allowance(self.standings.need, 0, False))
        return Plan(self.facts.integrand, keeps_points=True)

    def start_afresh(self, trial: Stage) -> Stage:
        """The same plan on new random numbers."""
        stage = self.start(trial.plan, "run")
        stage.pace = trial.pace
        return stage

    def try_out(
        self, plan: Plan, evaluations: float, most: float, purpose: str | None = None
    ) -> bool:
        """Run a trial of about so many evaluations; false if it needs more than `most`."""
        stage, per_row = self.start(plan, purpose), plan.integrand.evaluations
        wanted = _trial_rows(stage, evaluations / per_row)
        affordable = stage.step(wanted, int(min(most, self.room())) // per_row)
        return affordable >= max(wanted // 2, LEAST_REPLICATES) and self.extend(stage, wanted)

    def extend(self, stage: Stage, rows: float) -> bool:
        if not grow(stage, rows, share=rules.RACE_ENDS):
            return False
        trial = Trial.of(stage)
        if not np.isfinite(trial.variance):
            return False
        self.first_stage = self.first_stage or stage
        if stage is self.first_stage:
            self.planner.share_rows_of(stage)
        self._rank([*(held for held in self.standings.trials if held.stage is not stage), trial])
        return True

    def pass_over(self, technique: Technique, obstacle: NotApplicable) -> None:
        # Its traceback would keep the run's rows in memory until a full collection.
        self.obstacles = {**self.obstacles, technique.name: obstacle.with_traceback(None)}

    def rule_out(self, technique: Technique, fault: Exception) -> None:
        self.failures = {**self.failures, technique.name: fault}

    def is_clear(self, recipe: Recipe) -> bool:
        return not any(technique.name in self.failures for technique in recipe)

    @contextmanager
    def guarding(self, recipe: Recipe) -> Iterator[None]:
        """A technique's fault costs it its place; the model's own fault ends the run."""
        try:
            yield
        except NotApplicable as obstacle:
            if suspect := self._suspect_in(recipe):
                self.pass_over(suspect, obstacle)
        except Refuted:
            raise
        except Exception as error:
            if (culprit := culprit_of(error, recipe, self._suspect_in(recipe))) is None:
                raise
            self.rule_out(culprit, error)
            self._rank(self.standings.trials)

    def disqualify(self) -> None:
        """Drop the plans whose estimate the others contradict."""
        trials = self.standings.trials
        if not (doubted := contradicted(trials, self._trusted_readings())):
            return
        self._rank([trial for trial in trials if trial not in doubted])
        for trial in sorted(doubted, key=lambda trial: len(trial.plan.techniques)):
            recipe, estimate = trial.plan.techniques, trial.value * self.facts.survey.units[0]
            if self.is_clear(recipe) and (suspect := self._suspect_in(recipe)):
                fault = f"its pilot's estimate, {estimate:.6g}, contradicts the others'"
                if declared := " and the ".join(trial.plan.rests_on):
                    fault += f". Check the declared {declared}, on which it rests."
                self.rule_out(suspect, ValueError(fault))
        self._rank(self.standings.trials)

    def _trusted_readings(self) -> list[Reading]:
        """Plain sampling is beyond suspicion. So is the first stage, if that bears it out."""
        survey, confidence = self.facts.survey, self.evaluator.budget.goal.confidence
        surveyed = [Reading.of_batch(survey.batch, confidence)] if len(survey) > 1 else []
        trials = self.standings.trials
        trusted = surveyed + [trial.reading for trial in trials if not trial.plan.techniques]
        firsts = [trial for trial in trials if trial.stage is self.first_stage]
        return trusted + [trial.reading for trial in firsts if not contradicted([trial], trusted)]

    def _suspect_in(self, recipe: Recipe) -> Technique | None:
        """The first technique of the recipe that no finished trial vouches for; else the last."""
        proven = {name for trial in self.standings.trials for name in trial.plan.names}
        unproven = (technique for technique in recipe if technique.name not in proven)
        return next(unproven, recipe[-1] if recipe else None)

    def _rank(self, trials: list[Trial]) -> None:
        clear = [trial for trial in trials if self.is_clear(trial.plan.techniques)]
        ranking = tuple(forecasts(clear, self.facts, self.evaluator.budget.goal))
        if not ranking:
            self.standings = Standings((), self.facts.plain_evaluations())
            return
        reach = self.facts.evaluations_left() + ranking[0].trial.evaluations
        self.standings = Standings(ranking, min(ranking[0].evaluations, reach))
        self.evaluator.budget.expect(self.standings.need - ranking[0].trial.evaluations)
        self.evaluator.price.review()


def _trial_rows(stage: Stage, wanted: float) -> int:
    """A power of two, with enough units to show a variance."""
    longest = rules.USUAL_FIRST_TRIAL
    if isinstance(stage, SequenceStage):
        as_long_as_its_set_up = rules.TRIAL_OVERHEAD / stage.plan.cost
        longest = int(np.clip(as_long_as_its_set_up, longest, rules.LONGEST_FIRST_TRIAL))
    rows = floor_power_of_two(
        np.clip(
            wanted,
            2 * rules.LEAST_UNITS,
            min(longest, max(capacity(stage.plan), rules.LEAST_TRIAL)),
        )
    )
    return max(rows, rules.LEAST_UNITS * stage.unit)
