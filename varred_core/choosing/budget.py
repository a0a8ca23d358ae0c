"""What the race may spend, which follows what the run is forecast to need."""

from varred_core.choosing import rules
from varred_core.choosing.pilot import Allowance
from varred_core.choosing.trial_runner import TrialRunner
from varred_core.running.plan import Recipe

_NANOSECOND = 1e-9


class RaceBudget:
    """All figures are in evaluations."""

    def __init__(self, runner: TrialRunner, pick: Recipe) -> None:
        self.runner, self.facts, self.pick = runner, runner.facts, pick
        self._plain_need = runner.standings.need
        self._began = runner.engine.spent

    def need(self) -> float:
        """What the run will take, as far as it is wise to look ahead."""
        need, run = self.runner.standings.need, self.runner.first_run
        if self.facts.scarce and run is not None and self.runner.engine.goal.has_tolerance:
            return min(need, rules.SCARCE_FORESIGHT * run.evaluations)
        return need

    def spare(self) -> float:
        """What trials may still spend: a share of the run, or enough to give all a first try."""
        runner = self.runner
        if self.facts.scarce:
            counted = leader.evaluations if (leader := runner.standings.leader) else 0
            allowed = self.need() * rules.RACE_SHARE - (runner.engine.spent - self._began - counted)
        else:
            unnoticed = rules.FREE_EVALUATIONS[self.facts.vectorized]
            free = min(self._plain_need * rules.FREE_SHARE, unnoticed)
            allowed = max(self.need() * rules.RACE_SHARE, free)
            allowed -= sum(trial.evaluations for trial in runner.standings.trials)
        return min(allowed, runner.room())

    def anchor_trial(self) -> float:
        if not self.facts.scarce:
            return max(self._plain_need * rules.TRIAL_SHARE, rules.LEAST_TRIAL)
        if self.runner.engine.goal.has_tolerance:
            return rules.LEAST_TRIAL
        return max(self._plain_need * rules.RACE_SHARE, rules.LEAST_SCARCE_TRIAL)

    def trial(self, recipe: Recipe) -> float:
        """The tree's pick sets the bar for all others, so its own figure must be a good one."""
        need = self.need()
        if self.facts.scarce:
            return max(need * rules.TRIAL_SHARE, rules.LEAST_SCARCE_TRIAL)
        share = rules.RACE_SHARE if recipe == self.pick else rules.TRIAL_SHARE
        fair = min(self._plain_need * rules.TRIAL_SHARE, rules.FAIR_TRIAL[self.facts.vectorized])
        return max(need * share, fair, rules.LEAST_TRIAL)

    def can_repay(self, trials: int, rows: float = rules.TRIAL_ROWS) -> bool:
        """Whether the leader's run is long enough for the race so far, and so many more trials."""
        runner, engine = self.runner, self.runner.engine
        is_cheap = self.facts.vectorized and not self.facts.scarce
        if not (is_cheap and engine.goal.has_tolerance) or self._is_blind():
            return True
        leader = runner.standings.ranking[0]
        if leader.to_tolerance > leader.evaluations:  # the budget binds, and not the time
            return True
        price = leader.trial.plan.cost / leader.trial.plan.integrand.evaluations
        owed = (), self.pick  # these get a trial in any case
        behind = runner.standings.trials[1:]
        rivals = [trial for trial in behind if trial.plan.techniques not in owed]
        rounds = trials + sum(len(trial.run.history) for trial in rivals)
        evaluations = trials * rows + sum(trial.evaluations for trial in rivals)
        raced = rounds * rules.TRIAL_TIME + evaluations * price
        if raced < rules.TIME_SHARE * leader.evaluations * price:
            return True
        noticeable = rules.NOTICEABLE_SECONDS / leader.evaluations
        return engine.is_slower_than(max(noticeable, rules.MISCOUNTED * price * _NANOSECOND))

    def allowance(self, recipe: Recipe, *, forced: bool) -> Allowance:
        """A tilt that is the only hope is told how very long the run would be without it."""
        run_size = self.runner.standings.need if self.is_only_hope(recipe) else self.need()
        return Allowance(run_size, self._to_learn(recipe), forced)

    def _to_learn(self, recipe: Recipe) -> float:
        share, room = self.need() * rules.RACE_SHARE, self.runner.room()
        if self.is_only_hope(recipe):
            return min(rules.BLIND_SHARE * room, rules.MOST_TO_LEARN)
        if not self.facts.scarce:
            least = rules.LEAST_FOR_A_CHOSEN_PLAN if recipe == self.pick else rules.LEAST_TO_LEARN
            share = max(share, least)
        return min(share, room * rules.LEARNING_SHARE, rules.MOST_TO_LEARN)

    def _is_blind(self) -> bool:
        """Whether a few rows carry every trial's variance, as under a rare event or a peak."""
        trials = self.runner.standings.trials
        if self.facts.rationed and any(trial.is_weighted and trial.value for trial in trials):
            return False  # a tilt has found it, though its trial may be too short to be reliable
        return not any(trial.reliable for trial in trials)

    def is_only_hope(self, recipe: Recipe) -> bool:
        return self._is_blind() and any(technique.tilts for technique in recipe)
