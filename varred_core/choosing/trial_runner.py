"""Give plans their trials, rank them, and catch their techniques' faults."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from varred_core.choosing import rules
from varred_core.choosing.contradictions import contradicted
from varred_core.choosing.forecasts import forecasts
from varred_core.choosing.planning import Planner
from varred_core.choosing.recipes import culprit_of
from varred_core.choosing.standings import Standings
from varred_core.choosing.trials import Trial
from varred_core.errors import NotApplicable, Refuted
from varred_core.evaluation.evaluator import Engine, floor_power_of_two
from varred_core.probing.facts import Facts
from varred_core.running.plan import Plan, Recipe
from varred_core.running.reading import Reading
from varred_core.running.runs import Run, RunOptions
from varred_core.running.sequences import LEAST_REPLICATES, SequenceRun, start_run
from varred_core.running.stopping import grow
from varred_core.techniques.technique import Technique


class TrialRunner:
    """Its standings, obstacles and failures are values: it replaces them, and others only read."""

    def __init__(self, facts: Facts, engine: Engine, failures: Mapping[str, Exception]) -> None:
        self.facts, self.engine, self.planner = facts, engine, Planner(facts, engine)
        self.standings = Standings((), facts.plain_evaluations())
        self.failures = failures
        """The techniques that are out for a fault, and why."""
        self.obstacles: Mapping[str, NotApplicable] = {}
        """Why a technique did not suit the last plan that it was offered."""
        self.first_run: Run | None = None
        self._seed = engine.stream("trial")  # common random numbers sharpen the comparison

    def room(self) -> int:
        """The evaluations that the pilots have left."""
        return self.engine.left(self.planner.share)

    def start(self, plan: Plan) -> Run:
        """Techniques learn from the first run's rows, so no other run shares its seed."""
        first, width = self.first_run is None, max(plan.integrand.dimension, 1)
        shown = min(rules.SHOWN_ROWS, rules.SHOWN_VALUES // width) if first else 0
        kept = rules.KEPT_VALUES // width if self.facts.scarce else shown
        seed = self.engine.stream("first rows") if first and self.facts.scarce else self._seed
        options = RunOptions(self.facts.mean_checks(), kept, self.facts.scarce)
        return start_run(plan, self.engine, seed, options)

    def start_afresh(self, trial: Run) -> Run:
        """The same plan on new random numbers."""
        options = RunOptions(trial.options.means)
        run = start_run(trial.plan, self.engine, self.engine.stream("run"), options)
        run.pace = trial.pace
        return run

    def try_out(self, plan: Plan, evaluations: float, most: float) -> bool:
        """Run a trial of about so many evaluations; false if it needs more than `most`."""
        run, per_row = self.start(plan), plan.integrand.evaluations
        wanted = _trial_rows(run, evaluations / per_row)
        affordable = run.step(wanted, int(min(most, self.room())) // per_row)
        return affordable >= max(wanted // 2, LEAST_REPLICATES) and self.extend(run, wanted)

    def extend(self, run: Run, rows: float) -> bool:
        if not grow(run, rows, share=self.planner.share):
            return False
        trial = Trial.of(run)
        if not np.isfinite(trial.variance):
            return False
        self.first_run = self.first_run or run
        if self.facts.scarce and run is self.first_run:
            self.planner.share_rows_of(run)
        self._rank([*(held for held in self.standings.trials if held.run is not run), trial])
        return True

    def pass_over(self, technique: Technique, obstacle: NotApplicable) -> None:
        self.obstacles = {**self.obstacles, technique.name: obstacle}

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
                self.rule_out(suspect, ValueError(fault))
        self._rank(self.standings.trials)

    def _trusted_readings(self) -> list[Reading]:
        """Plain sampling is beyond suspicion. Where there is next to none, the first design is."""
        survey, confidence = self.facts.survey, self.engine.goal.confidence
        surveyed = [Reading.of_batch(survey.batch, confidence)] if len(survey) > 1 else []
        return surveyed + [
            trial.reading
            for trial in self.standings.trials
            if not trial.plan.techniques or (self.facts.scarce and trial.run is self.first_run)
        ]

    def _suspect_in(self, recipe: Recipe) -> Technique | None:
        """The first technique of the recipe that no finished trial vouches for; else the last."""
        proven = {name for trial in self.standings.trials for name in trial.plan.names}
        unproven = (technique for technique in recipe if technique.name not in proven)
        return next(unproven, recipe[-1] if recipe else None)

    def _rank(self, trials: list[Trial]) -> None:
        clear = [trial for trial in trials if self.is_clear(trial.plan.techniques)]
        ranking = tuple(forecasts(clear, self.facts, self.engine.goal))
        if not ranking:
            self.standings = Standings((), self.facts.plain_evaluations())
            return
        reach = self.facts.evaluations_left() + ranking[0].trial.evaluations
        self.standings = Standings(ranking, min(ranking[0].evaluations, reach))


def _trial_rows(run: Run, wanted: float) -> int:
    """A power of two, with enough units to show a variance."""
    longest = rules.USUAL_FIRST_TRIAL
    if isinstance(run, SequenceRun):
        as_long_as_its_set_up = rules.TRIAL_OVERHEAD / run.plan.cost
        longest = int(np.clip(as_long_as_its_set_up, longest, rules.LONGEST_FIRST_TRIAL))
    rows = floor_power_of_two(np.clip(wanted, 2 * rules.LEAST_UNITS, longest))
    return max(rows, rules.LEAST_UNITS * run.unit)
