"""The race's table: the trials so far, ranked by their forecasts."""

from collections.abc import Callable

from varred_core.choosing.planning import Recipe, recipe_of
from varred_core.choosing.trials import Forecast, Judge, Trial
from varred_core.probing.facts import Facts
from varred_core.running.plan import names_of

CLEARLY_BETTER = 1.5
_CLOCK_OVERRULES = 3.0
_MOST_FINALISTS = 4


class Standings:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self.plain_need = facts.evaluations_needed()
        self.trials: list[Trial] = []
        self.ranking: list[Forecast] = []

    def add(self, trial: Trial) -> None:
        self.trials.append(trial)
        self.rank()

    def rank(self, keeping: Callable[[Trial], bool] = lambda trial: True) -> None:
        self.trials = list(filter(keeping, self.trials))
        self.ranking = Judge(self._facts, self.trials).forecasts() if self.trials else []

    @property
    def need(self) -> float:
        """The evaluations that the main run will take, as far as is known."""
        if not self.ranking:
            return self.plain_need
        return min(self.ranking[0].evaluations, self._facts.limit, self._facts.ceiling)

    def forecast(self, recipe: Recipe) -> Forecast | None:
        names = names_of(recipe_of(recipe))
        return next((each for each in self.ranking if each.trial.plan.names == names), None)

    def lead_of(self, recipe: Recipe, rival: Recipe) -> float:
        """How many times cheaper the first is. A plan with no trial is infinitely dear."""
        ours, theirs = self.forecast(recipe), self.forecast(rival)
        if ours is None:
            return 0.0
        return float("inf") if theirs is None else theirs.score / ours.score

    def finalists(self) -> list[Trial]:
        """The trials that deserve more rows; none once the lead is clear and its forecast near."""
        close: list[Trial] = []
        for each in self.ranking:
            allowed = CLEARLY_BETTER * max(self._reach(each) / 8, 1) ** 0.6
            # A plan that is behind a part of itself is less likely to catch up.
            names = set(each.trial.plan.names)
            if any(set(ahead.plan.names) < names for ahead in close):
                allowed = allowed**0.5 / CLEARLY_BETTER
            if each.score <= allowed * self.ranking[0].score:
                close.append(each.trial)
        settled = len(close) == 1 and self._reach(self.ranking[0]) < 128
        return [] if settled else close[:_MOST_FINALISTS]

    def by_clock(self, counted: Forecast) -> int:
        """The rank of the counted winner, or of a plan that the clock finds far faster."""

        def seconds(forecast: Forecast) -> float:
            run = forecast.trial.run
            return forecast.evaluations * run.seconds / run.evaluations

        goal, fastest = self._facts.engine.goal, min(self.ranking, key=seconds)
        measurable = counted.trial.run.seconds > 0.05 and (goal.has_tolerance or goal.n is None)
        overruled = measurable and seconds(counted) > max(_CLOCK_OVERRULES * seconds(fastest), 0.5)
        return self.ranking.index(fastest if overruled else counted)

    def _reach(self, forecast: Forecast) -> float:
        """How far beyond its trial a forecast leans on a rate that may yet change."""
        span = self.need * (forecast.evaluations / self.ranking[0].evaluations) ** 0.5
        return span / forecast.trial.run.evaluations if forecast.trial.is_sequence else 1.0
