"""What the race may spend, which follows what the run is forecast to need."""

from varred_core.choosing import rules
from varred_core.choosing.pilot import Allowance
from varred_core.choosing.track import Track
from varred_core.running.plan import Recipe


class RaceBudget:
    """All figures are in evaluations."""

    def __init__(self, track: Track, pick: Recipe) -> None:
        self.track, self.facts, self.pick = track, track.facts, pick
        self.plain_need = track.standings.need
        self._began = track.engine.spent

    def need(self) -> float:
        """What the run will take, as far as it is wise to look ahead."""
        need, run = self.track.standings.need, self.track.first_run
        if self.facts.scarce and run is not None and self.track.engine.goal.has_tolerance:
            return min(need, rules.SCARCE_FORESIGHT * run.evaluations)
        return need

    def spare(self) -> float:
        """What trials may still spend: a share of the run, or enough to give all a first try."""
        track = self.track
        if self.facts.scarce:
            counted = track.standings.trials[0].evaluations if track.standings.ranking else 0
            allowed = self.need() * rules.RACE_SHARE - (track.engine.spent - self._began - counted)
        else:
            free = min(self.plain_need / 4, rules.FREE_EVALUATIONS[self.facts.vectorized])
            allowed = max(self.need() * rules.RACE_SHARE, free)
            allowed -= sum(trial.evaluations for trial in track.standings.trials)
        return min(allowed, track.room())

    def can_repay(self, trials: int, rows: float = rules.TRIAL_ROWS) -> bool:
        """Whether the leader's run is long enough for the race so far, and so many more trials."""
        track, engine = self.track, self.track.engine
        is_cheap = self.facts.vectorized and not self.facts.scarce
        if not (is_cheap and engine.goal.has_tolerance) or self._is_blind():
            return True
        leader = track.standings.ranking[0]
        if leader.to_tolerance > leader.evaluations:  # the budget binds, and not the time
            return True
        price = leader.trial.plan.cost / leader.trial.plan.integrand.evaluations
        rivals = [t for t in track.standings.trials[1:] if t.plan.techniques not in ((), self.pick)]
        rounds = trials + sum(len(trial.run.history) for trial in rivals)
        evaluations = trials * rows + sum(trial.evaluations for trial in rivals)
        raced = rounds * rules.TRIAL_TIME + evaluations * price
        if raced < rules.TIME_SHARE * leader.evaluations * price:
            return True
        noticeable = rules.NOTICEABLE_SECONDS / leader.evaluations
        return engine.is_slower_than(max(noticeable, rules.MISCOUNTED * price * 1e-9))

    def allowance(self, recipe: Recipe, *, forced: bool) -> Allowance:
        """A tilt that is the only hope is told how very long the run would be without it."""
        run_size = self.track.standings.need if self.is_only_hope(recipe) else self.need()
        return Allowance(run_size, self._to_learn(recipe), forced)

    def _to_learn(self, recipe: Recipe) -> float:
        share, room = self.need() * rules.RACE_SHARE, self.track.room()
        if self.is_only_hope(recipe):
            return min(rules.BLIND_SHARE * room, rules.MOST_TO_LEARN)
        if not self.facts.scarce:
            share = max(
                share,
                rules.LEAST_FOR_A_CHOSEN_PLAN if recipe == self.pick else rules.LEAST_TO_LEARN,
            )
        return min(share, room / 3, rules.MOST_TO_LEARN)

    def _is_blind(self) -> bool:
        """Whether a few rows carry every trial's variance, as under a rare event or a peak."""
        trials = self.track.standings.trials
        if self.facts.rationed and any(trial.is_weighted and trial.value for trial in trials):
            return False  # a tilt has found it, though its trial may be too short to be reliable
        return not any(trial.reliable for trial in trials)

    def is_only_hope(self, recipe: Recipe) -> bool:
        return self._is_blind() and any(technique.tilts for technique in recipe)
