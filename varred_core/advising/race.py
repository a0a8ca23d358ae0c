"""The race: pilot the plans that apply, part by part, and pick the cheapest way to the goal."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from varred_core.advising.dissent import dissenters
from varred_core.advising.entries import Entries, is_users_fault
from varred_core.advising.facts import Facts
from varred_core.advising.planning import Planner, Recipe, recipe_of
from varred_core.advising.trials import Forecast, Judge, Trial, is_aid
from varred_core.errors import ModelError, NotApplicable, OverBudget, Refuted
from varred_core.reporting.numbers import times
from varred_core.running.engine import PILOT_SHARE, floor_power_of_two
from varred_core.running.plan import Plan, names_of
from varred_core.running.reading import Reading
from varred_core.running.sequences import SequenceRun, start_run
from varred_core.running.stopping import grow
from varred_core.techniques.technique import Adjustment, Design, Reformulation, Technique

CLEARLY_BETTER = 1.5
CLOCK_OVERRULES = 3.0
_SMALLEST_TRIAL, _LONGEST_REPLICATE, _MOST_TO_LEARN = 64, 2**16, 2**17


@dataclass
class Verdict:
    plan: Plan
    reason: str
    forecasts: list[Forecast] = field(default_factory=list)
    evaluations: float = float("inf")
    """Projected, for the tolerance alone."""
    pace: float | None = None
    """Seconds per evaluation in the plan's trial."""
    timed: bool = False


class Race:
    def __init__(self, facts: Facts, entries: Entries) -> None:
        self.facts, self.engine, self.entries = facts, facts.engine, entries
        self.planner = Planner(facts)
        self._trials: list[Trial] = []
        self._ranking: list[Forecast] = []
        self._tried: set[tuple[str, ...]] = set()
        self._seed = self.engine.stream("trial")  # common random numbers sharpen the comparison
        self._survey = Reading.of_batch(facts.plain.batch, self.engine.goal.confidence)
        self._plain_need = facts.evaluations_needed()

    def walkover(
        self, recipe: Recipe, reason: str, *, racing: bool = False, forecast: bool = False
    ) -> Verdict:
        """Build one plan, and pilot it if that is cheap. Its errors are the caller's to handle."""
        room = self.engine.left(PILOT_SHARE) * (0.3 if racing else 0.9)
        budget = min(max(self._plain_need / 4, 4096), room, _MOST_TO_LEARN)
        plan = self.planner.build(recipe, self._plain_need, budget, forced=True)
        self._tried.add(tuple(plan.names))
        trial = self._pilot(plan, self._plain_need / (8 if racing or forecast else 64))
        if trial is None:
            return Verdict(plan, reason, evaluations=self._plain_need)
        return self._verdict(trial, reason)

    def run(self, incumbent: Verdict) -> Verdict:
        """Try each technique on the best plan so far, then give the close rivals more rows."""
        self._enter(())
        designs = self.entries.available(Design)
        anchor = next(((each,) for each in designs if self._enter((each,))), ())
        chain = self._reformulations(anchor)
        for design in designs:
            self._enter((*chain, design))
            # A design that gains with n deserves a try without a reformulation that gained little.
            doubtful = chain and self._lead_of((*chain, *anchor), (*chain[:-1], *anchor)) < 8
            if doubtful and self._is_sequence((*chain, design)):
                self._enter((*chain[:-1], design))
        leader = self._ranking[0].trial.plan.techniques if self._ranking else ()
        for adjustment in self.entries.available(Adjustment):
            unadjusted = [each for each in leader if not isinstance(each, Adjustment)]
            if not self._enter((*unadjusted, adjustment)):
                self._enter((adjustment,))
            elif chain and self._lead_of(leader, anchor) < 3:
                self._enter((*anchor, adjustment))
        self._finals()
        return self._decide(incumbent)

    def _reformulations(self, anchor: Recipe) -> Recipe:
        """The best chain of reformulations. A new one may follow the last, or take its place."""
        chain: Recipe = ()
        for technique in self.entries.available(Reformulation):
            rivals = [(*chain, technique)]
            followed = self._enter((*rivals[0], *anchor))
            if chain and (
                self._lead_of((*chain, *anchor), (*chain[:-1], *anchor)) < 30
                or not (followed or is_aid(technique))
            ):
                rivals.append((*chain[:-1], technique))
                self._enter((*rivals[1], *anchor))
            for rival in rivals:
                if self._lead_of((*rival, *anchor), (*chain, *anchor)) > 1:
                    chain = rival
        if chain and not any(map(is_aid, chain)):
            self._enter(chain)
        return chain

    def _enter(self, techniques: Recipe) -> bool:
        """Build and pilot a plan, if it applies and the budget allows. True if it is racing."""
        recipe = recipe_of(techniques)
        key = tuple(names_of(recipe))
        if key not in self._tried and self._spare() >= _SMALLEST_TRIAL:
            self._tried.add(key)
            if not self.entries.banned & set(key):
                self._guarded(recipe, lambda: self._admit(recipe))
        return self._forecast(recipe) is not None

    def _admit(self, recipe: Recipe) -> None:
        need, room = self._need(), self.engine.left(PILOT_SHARE)
        # Where no plan sees anything yet, a reformulation is the only hope, and gets most of it.
        blind = not any(each.reliable for each in self._trials) and any(
            each.tilts for each in recipe
        )
        budget = min(0.8 * room if blind else min(max(need / 8, 256), room / 3), _MOST_TO_LEARN)
        plan = self.planner.build(recipe, need, budget, forced=False)
        if self._pilot(plan, max(need / 64, _SMALLEST_TRIAL)) is None:
            raise OverBudget("its pilot needs more evaluations than the run can spare")

    def _guarded(self, recipe: Recipe, action: Callable[[], object]) -> None:
        """A technique's fault costs it its place; the model's own fault ends the run."""
        try:
            action()
        except NotApplicable as obstacle:
            if recipe:
                self.entries.obstacles[self._newest(recipe).name] = str(obstacle)
        except Refuted:
            raise
        except Exception as error:
            if not recipe or is_users_fault(error, recipe):
                raise
            tilting = [each for each in recipe if each.tilts and isinstance(error, ModelError)]
            self.entries.ban(tilting[-1] if tilting else self._newest(recipe), error)
            self._rank()

    def _newest(self, recipe: Recipe) -> Technique:
        """The first technique of the recipe that no finished trial vouches for."""
        proven = {each.name for trial in self._trials for each in trial.plan.techniques}
        return next((each for each in recipe if each.name not in proven), recipe[-1])

    def _pilot(self, plan: Plan, evaluations: float) -> Trial | None:
        run = start_run(plan, self.engine, self._seed, longest=_LONGEST_REPLICATE)
        # A trial's own overhead is worth thousands of cheap rows.
        most = np.clip(5e5 / plan.cost, 1024, 8192) if isinstance(run, SequenceRun) else 1024
        wanted = floor_power_of_two(np.clip(evaluations / plan.integrand.evaluations, 16, most))
        wanted = max(wanted, 8 * run.unit)
        affordable = min(self.engine.left(PILOT_SHARE), max(self._need() / 8, 4 * evaluations, 128))
        if not run.step(wanted, int(affordable) // plan.integrand.evaluations) >= wanted:
            return None
        if not grow(run, wanted, share=PILOT_SHARE) or not np.isfinite(
            (trial := Trial(run)).variance
        ):
            return None
        self._trials.append(trial)
        self._rank()
        return trial

    def _rank(self) -> None:
        self._trials = [
            each for each in self._trials if not self.entries.banned & set(each.plan.names)
        ]
        self._ranking = Judge(self.facts, self._trials).forecasts() if self._trials else []

    def _finals(self) -> None:
        """Give the close rivals more rows, and the leader too until its forecast is near enough."""
        self._disqualify()
        began = self.engine.spent
        while close := self._close_rivals():
            if len(close) == 1 and self._reach(close[0]) < 128:
                break
            size = 4 * min(each.run.rows for each in close)
            behind = [each for each in close if each.run.rows < size]
            cost = sum((size - each.run.rows) * each.plan.integrand.evaluations for each in behind)
            before = self.engine.spent
            if size > 16 * _LONGEST_REPLICATE or before - began + cost > self._need() / 8:
                break
            for trial in behind:
                self._guarded(trial.plan.techniques, partial(_extend, trial, size))
            self._disqualify()
            if self.engine.spent - before < cost:
                break

    def _reach(self, trial: Trial) -> float:
        """How far beyond the trial its forecast leans on a rate that may yet change."""
        growing = isinstance(trial.run, SequenceRun)
        return self._need() / trial.run.evaluations if growing else 1.0

    def _close_rivals(self) -> list[Trial]:
        """The further a forecast reaches beyond its trial, the more it may be off."""
        rivals: list[Trial] = []
        for each in self._ranking:
            allowed = CLEARLY_BETTER * max(self._reach(each.trial) / 8, 1) ** 0.6
            # A plan that is behind a part of itself is less likely to catch up.
            names = set(each.trial.plan.names)
            if any(set(ahead.plan.names) < names for ahead in rivals):
                allowed = allowed**0.5 / CLEARLY_BETTER
            if each.score <= allowed * self._ranking[0].score:
                rivals.append(each.trial)
        return rivals[:4]

    def _disqualify(self) -> None:
        doubted = dissenters(self._trials, self._survey)
        self._trials = [each for each in self._trials if each not in doubted]
        for trial in sorted(doubted, key=lambda each: len(each.plan.techniques)):
            if not self.entries.banned & set(trial.plan.names):
                estimate = trial.value * self.facts.plain.units[0]
                error = ValueError(f"its pilot's estimate, {estimate:.6g}, contradicts the others'")
                self.entries.ban(self._newest(trial.plan.techniques), error)
        self._rank()

    def _decide(self, incumbent: Verdict) -> Verdict:
        holder = self._forecast(incumbent.plan.techniques)
        ousted = bool(self.entries.banned & set(incumbent.plan.names))
        if len(self._ranking) <= (holder is not None) and not ousted:
            incumbent.reason = "The run is too short to pilot rivals of the tree's pick."
            return incumbent
        if not self._ranking:
            return self.walkover((), "No other plan passed its pilot.")
        best = self._ranking[0]
        if holder is None:
            reason = "It had the best pilot; the tree's pick had none."
        elif (lead := holder.score / best.score) >= CLEARLY_BETTER:
            reason = f"Its pilot put the goal {times(lead)} cheaper than with the tree's pick."
        else:
            best, reason = holder, "No rival was clearly better than the tree's pick."
        chosen = self._ranking[
            self.engine.clock.settle(self._ranking.index(best), lambda: self._by_clock(best))
        ]
        if chosen is not best:
            reason = "By the clock it is at least 3x faster than the plan that counting favoured."
        verdict = self._verdict(chosen.trial, reason)
        verdict.timed = chosen is not best
        return verdict

    def _by_clock(self, counted: Forecast) -> int:
        def seconds(forecast: Forecast) -> float:
            return (
                forecast.evaluations * forecast.trial.run.seconds / forecast.trial.run.evaluations
            )

        fastest = min(self._ranking, key=seconds)
        measurable = counted.trial.run.seconds > 0.05 and self.engine.goal.has_tolerance | (
            self.engine.goal.n is None
        )
        overruled = measurable and seconds(counted) > max(CLOCK_OVERRULES * seconds(fastest), 0.5)
        return self._ranking.index(fastest if overruled else counted)

    def _verdict(self, trial: Trial, reason: str) -> Verdict:
        needed = Judge(self.facts, self._trials).to_tolerance(trial)
        return Verdict(trial.plan, reason, self._ranking, needed, trial.run.pace)

    def _forecast(self, recipe: Recipe) -> Forecast | None:
        names = names_of(recipe_of(recipe))
        return next((each for each in self._ranking if each.trial.plan.names == names), None)

    def _is_sequence(self, recipe: Recipe) -> bool:
        forecast = self._forecast(recipe)
        return forecast is not None and isinstance(forecast.trial.run, SequenceRun)

    def _lead_of(self, recipe: Recipe, rival: Recipe) -> float:
        ours, theirs = self._forecast(recipe), self._forecast(rival)
        return (
            0.0 if ours is None else float("inf") if theirs is None else theirs.score / ours.score
        )

    def _need(self) -> float:
        """The evaluations that the main run will take, as far as is known."""
        if not self._ranking:
            return self._plain_need
        return min(self._ranking[0].evaluations, self.facts.limit, self.facts.ceiling)

    def _spare(self) -> float:
        """What trials may still spend: an eighth of the run, or enough to give all a first try."""
        first_tries = min(self._plain_need / 4, 2**15 if self.facts.vectorized else 2**12)
        allowed = max(self._need() / 8, first_tries) - sum(
            each.run.evaluations for each in self._trials
        )
        return min(allowed, self.engine.left(PILOT_SHARE))


def _extend(trial: Trial, rows: int) -> None:
    if grow(trial.run, rows, share=PILOT_SHARE):
        trial.update()
