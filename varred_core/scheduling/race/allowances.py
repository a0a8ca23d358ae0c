"""What the race may spend, which follows what the run is forecast to need, and at what price."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from varred_core.scheduling.learning import TAUGHT_ROWS
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.pilot import Allowance
from varred_core.scheduling.race.trial_runner import TrialRunner
from varred_core.scheduling.relocation import located_by
from varred_core.scheduling.stages.one_net import OneNetStage
from varred_core.scheduling.stages.plan import Recipe


class Allowances:
    """All figures are in evaluations."""

    def __init__(self, runner: TrialRunner, pick: Recipe) -> None:
        self.runner, self.pick = runner, pick
        self._budget, self._price = runner.evaluator.budget, runner.evaluator.price
        self._plain_need, self._began = runner.standings.need, self._budget.spent
        self._began_at = self._budget.clock.elapsed

    def unnoticed(self) -> float:
        """What may be thrown away whatever the run needs."""
        return min(self._price.unnoticed, self._plain_need * rules.UNNOTICED_SHARE)

    def is_too_early_to_tell(self) -> bool:
        """Whether the first stage may yet teach a control that meets the tolerance by itself."""
        first = self.runner.first_stage
        if first is None or not self._budget.goal.has_tolerance:
            return False
        return first.rows < TAUGHT_ROWS and 2 * first.evaluations > self._price.unnoticed

    def need(self) -> float:
        """What the run will take, as far as it is wise to look ahead."""
        need, first = self.runner.standings.need, self.runner.first_stage
        if first is not None and self.is_too_early_to_tell():
            return min(need, rules.FORESIGHT * first.evaluations)
        return need

    def share(self, recipes: Iterable[Recipe]) -> float:
        """What these rivals may take, of the part of the run that could repay them.

        So a run that is only just long enough for a rival risks next to nothing on it.
        """
        surplus = self.need() - max(map(self.opens_at, recipes))
        return max(surplus, 0) * rules.RACE_SHARE

    def opens_at(self, recipe: Recipe) -> int:
        """The shortest run that can repay what the recipe adds to the first stage."""
        first = self.runner.first_stage
        if first is None or (
            self.runner.facts.variables and self.unnoticed() >= rules.LEAST_FORECAST
        ):
            return 0
        added = (part for part in recipe if part not in first.plan.techniques)
        return max((part.pays_from for part in added), default=0 if recipe else rules.PLAIN_FROM)

    def spare(self, recipe: Recipe) -> float:
        """What is left of that share. The leader's rows are no loss, since they count."""
        if self.is_overdue():
            return 0
        leader = self.runner.standings.leader
        lost = self._budget.spent - self._began - (leader.evaluations if leader else 0)
        return min(max(self.share([recipe]), self.unnoticed()) - lost, self.runner.room())

    def is_overdue(self) -> bool:
        """Whether rivals have had their share of a deadline, which their fits use up too."""
        clock, ranking = self._budget.clock, self.runner.standings.ranking
        if math.isinf(self.runner.facts.horizon) or not ranking:
            return False
        lost = clock.elapsed - self._began_at - ranking[0].trial.stage.seconds
        is_hopeless = ranking[0].advantage < rules.CLEARLY_BETTER
        share = rules.HOPELESS_SHARE if is_hopeless else rules.RACE_SHARE
        deadline = self._budget.goal.seconds or math.inf  # a replay has none, but must ask too
        return clock.finds(lambda: lost > share * deadline)

    def first_trial(self) -> float:
        """Under a tolerance, what plain sampling would need says little of what this will."""
        wanted = max(self._plain_need * rules.RACE_SHARE, rules.LEAST_TRIAL)
        if self._budget.goal.has_tolerance:
            wanted = min(self._plain_need * rules.TRIAL_SHARE, self._price.unnoticed)
            return max(wanted, rules.LEAST_FORECAST)
        return wanted

    def trial(self, recipe: Recipe) -> float:
        """The tree's pick sets the bar for all others, so its own figure must be a good one."""
        share = rules.RACE_SHARE if recipe == self.pick else rules.TRIAL_SHARE
        unnoticed = min(self.need() * share, self._price.unnoticed)
        # A smaller trial would take about as long, and show no rate.
        set_up = min(rules.TRIAL_TIME / self._price.each, self._plain_need * rules.TRIAL_SHARE)
        return max(self.need() * rules.TRIAL_SHARE, unnoticed, set_up, rules.LEAST_TRIAL)

    def can_repay(self, trials: int, rows: float = rules.TRIAL_ROWS) -> bool:
        """Whether the leader's run is long enough for the race so far, and so many more trials."""
        if not self._budget.goal.has_tolerance or self._is_blind():
            return True
        leader, *behind = self.runner.standings.ranking
        if leader.to_tolerance > leader.evaluations:  # the budget binds, and not the time
            return True
        owed = (), self.pick  # these get a trial in any case
        rivals = [rival.trial for rival in behind if rival.trial.plan.techniques not in owed]
        rows = (
            min(rows, max(self.trial(()), rules.TRIAL_TIME / leader.price)) if trials == 1 else rows
        )
        lost = sum(
            len(trial.stage.history) * rules.TRIAL_TIME + trial.evaluations * leader.price
            for trial in rivals
        )
        raced = trials * (rules.TRIAL_TIME + rows * leader.price) + rules.LOSERS_WEIGHT * lost
        return raced < rules.TIME_SHARE * leader.evaluations * leader.price

    def allowance(self, recipe: Recipe, *, forced: bool) -> Allowance:
        """A tilt that is the only hope is told how very long the run would be without it."""
        room = self.runner.room()
        if self.is_only_hope(recipe):
            budget = min(rules.BLIND_SHARE * room, rules.MOST_TO_LEARN)
            return Allowance(self.runner.standings.need, budget, forced)
        least = rules.LEAST_FOR_A_CHOSEN_PLAN if recipe == self.pick else rules.LEAST_TO_LEARN
        share = self.need() * rules.RACE_SHARE if forced else self.share([recipe])
        share = max(share, min(least, self._price.unnoticed))
        budget = min(share, room * rules.LEARNING_SHARE, rules.MOST_TO_LEARN)
        return Allowance(self.need(), budget, forced)

    def is_only_hope(self, recipe: Recipe) -> bool:
        return self._is_blind() and any(technique.tilts for technique in recipe)

    def _is_blind(self) -> bool:
        """Whether a few rows carry every trial's variance, as under a rare event or a peak."""
        trials = self.runner.standings.trials
        if self._price.is_rationed and any(trial.is_weighted and trial.value for trial in trials):
            return False  # a tilt has found it, though its trial may be too short to be reliable
        return not any(trial.reliable for trial in trials) and not self._will_see_the_event()

    def _will_see_the_event(self) -> bool:
        """Whether a short run will meet it often enough for a model of the output to serve.

        That model serves every target, where a tilt would take most of the run for the first.
        """
        first, facts = self.runner.first_stage, self.runner.facts
        if not isinstance(first, OneNetStage) or self.need() > rules.SHORT_RUN:
            return False
        if located_by(first, facts) is not None and not facts.is_probability(facts.targets[0]):
            return True
        kept = first.kept()
        if kept is None or (margin := kept.batch.margin) is None:
            return False
        chance = max(np.mean(margin > 0), special.ndtr(margin.mean() / margin.std()))
        return bool(chance >= rules.COMMON_EVENT)
