"""The trials so far, ranked by their forecasts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from varred_core.scheduling.race import rules
from varred_core.scheduling.race.forecasts import Forecast
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.stages.stage import Stage
from varred_core.techniques.registry import PLAIN
from varred_core.techniques.technique import Technique


@dataclass(frozen=True)
class Standings:
    ranking: tuple[Forecast, ...]
    """Cheapest first."""
    need: float
    """The evaluations that the run will take, as far as is known."""

    @property
    def trials(self) -> list[Trial]:
        return [forecast.trial for forecast in self.ranking]

    @property
    def leader(self) -> Trial | None:
        return self.ranking[0].trial if self.ranking else None

    def of(self, techniques: Iterable[Technique]) -> Forecast | None:
        names = {technique.name for technique in techniques} or {PLAIN}
        return next((found for found in self.ranking if set(found.trial.plan.names) == names), None)

    def lead(self, first: Iterable[Technique], second: Iterable[Technique]) -> float:
        """How many times cheaper the first plan is. One with no trial is infinitely dear."""
        ours, theirs = self.of(first), self.of(second)
        if ours is None:
            return 0.0
        return math.inf if theirs is None else theirs.cost / ours.cost

    def is_close(self, winner: Stage) -> bool:
        """Whether luck may have put this stage ahead of another."""
        rivals = (found for found in self.ranking if found.trial.stage is not winner)
        return any(rival.cost < rules.BEYOND_LUCK * self.ranking[0].cost for rival in rivals)

    def finalists(self) -> list[Trial]:
        """The trials that deserve more rows; none once the lead is clear and its forecast near."""
        close: list[Trial] = []
        for forecast in self.ranking:
            doubt = max(self._reach(forecast) / rules.NEAR_REACH, 1) ** rules.RATE_DOUBT
            allowed = rules.CLEARLY_BETTER * doubt
            # A plan that is behind a part of itself is less likely to catch up.
            if any(set(ahead.plan.names) < set(forecast.trial.plan.names) for ahead in close):
                allowed = math.sqrt(allowed) / rules.CLEARLY_BETTER
            if forecast.cost <= allowed * self.ranking[0].cost:
                close.append(forecast.trial)
        settled = len(close) == 1 and self._reach(self.ranking[0]) < rules.FAR_REACH
        return [] if settled else close[: rules.MOST_FINALISTS]

    def by_clock(self, counted: Forecast) -> int:
        """The rank of the counted winner, or of a plan that the clock finds far faster."""

        def seconds(forecast: Forecast) -> float:
            stage = forecast.trial.stage
            return forecast.evaluations * stage.seconds / stage.evaluations

        fastest = min(self.ranking, key=seconds)
        bar = max(rules.CLOCK_OVERRULES * seconds(fastest), rules.NOTICEABLE_SECONDS)
        overruled = (
            counted.trial.stage.seconds > rules.MEASURABLE_SECONDS and seconds(counted) > bar
        )
        return self.ranking.index(fastest if overruled else counted)

    def _reach(self, forecast: Forecast) -> float:
        """How far beyond its trial a forecast leans on a rate that may yet change."""
        span = self.need * math.sqrt(forecast.evaluations / self.ranking[0].evaluations)
        return span / forecast.trial.evaluations if forecast.trial.is_sequence else 1.0
