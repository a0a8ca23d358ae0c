"""The race: pilot the plans that apply, part by part, and pick the cheapest way to the goal."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from varred_core.choosing.dissent import dissenters
from varred_core.choosing.entries import Entries, is_users_fault
from varred_core.choosing.planning import Planner, Recipe, recipe_of
from varred_core.choosing.standings import CLEARLY_BETTER, Standings
from varred_core.choosing.trials import Forecast, Judge, Trial, is_aid
from varred_core.errors import ModelError, NotApplicable, OverBudget, Refuted
from varred_core.probing.facts import Facts
from varred_core.reporting.numbers import times
from varred_core.running.engine import PILOT_SHARE, floor_power_of_two
from varred_core.running.plan import Plan, names_of
from varred_core.running.reading import Reading
from varred_core.running.sequences import SequenceRun, start_run
from varred_core.running.stopping import grow
from varred_core.techniques.technique import Adjustment, Design, Reformulation, Technique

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
        self._table = Standings(facts)
        self._tried: set[tuple[str, ...]] = set()
        self._seed = self.engine.stream("trial")  # common random numbers sharpen the comparison
        self._survey = Reading.of_batch(facts.plain.batch, self.engine.goal.confidence)

    @property
    def trials(self) -> list[Trial]:
        return self._table.trials

    def walkover(
        self, recipe: Recipe, reason: str, *, racing: bool = False, forecast: bool = False
    ) -> Verdict:
        """Build one plan, and pilot it if that is cheap. Its errors are the caller's to handle."""
        room = self.engine.left(PILOT_SHARE) * (0.3 if racing else 0.9)
        budget = min(max(self._table.plain_need / 4, 4096), room, _MOST_TO_LEARN)
        plan = self.planner.build(recipe, self._table.plain_need, budget, forced=True)
        self._tried.add(tuple(plan.names))
        trial = self._pilot(plan, self._table.plain_need / (8 if racing or forecast else 64))
        if trial is None:
            return Verdict(plan, reason, evaluations=self._table.plain_need)
        return self._verdict(trial, reason)

    def run(self, incumbent: Verdict) -> Verdict:
        """Try each technique on the best plan so far, then give the close rivals more rows."""
        self._enter(())
        designs = self.entries.available(Design)
        anchor = next(((each,) for each in designs if self._enter((each,))), ())
        chain = self._reformulations(anchor)
        for design in designs:
            entered = self._enter((*chain, design))
            # A design that gains with n deserves a try without a reformulation that gained little.
            doubtful = chain and self._table.lead_of((*chain, *anchor), (*chain[:-1], *anchor)) < 8
            if doubtful and entered and entered.trial.is_sequence:
                self._enter((*chain[:-1], design))
        leader = self._table.ranking[0].trial.plan.techniques if self._table.ranking else ()
        for adjustment in self.entries.available(Adjustment):
            unadjusted = [each for each in leader if not isinstance(each, Adjustment)]
            if not self._enter((*unadjusted, adjustment)):
                self._enter((adjustment,))
            elif chain and self._table.lead_of(leader, anchor) < 3:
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
                self._table.lead_of((*chain, *anchor), (*chain[:-1], *anchor)) < 30
                or not (followed or is_aid(technique))
            ):
                rivals.append((*chain[:-1], technique))
                self._enter((*rivals[1], *anchor))
            for rival in rivals:
                if self._table.lead_of((*rival, *anchor), (*chain, *anchor)) > 1:
                    chain = rival
        if chain and not any(map(is_aid, chain)):
            self._enter(chain)
        return chain

    def _enter(self, techniques: Recipe) -> Forecast | None:
        """Build and pilot a plan, if it applies and the budget allows."""
        recipe = recipe_of(techniques)
        key = tuple(names_of(recipe))
        if key not in self._tried and self._spare() >= _SMALLEST_TRIAL:
            self._tried.add(key)
            if not self.entries.banned & set(key):
                self._guarded(recipe, lambda: self._admit(recipe))
        return self._table.forecast(recipe)

    def _admit(self, recipe: Recipe) -> None:
        need, room = self._table.need, self.engine.left(PILOT_SHARE)
        # Where no plan sees anything yet, a reformulation is the only hope, and gets most of it.
        blind = not any(each.reliable for each in self._table.trials) and any(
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
            self._drop_banned()

    def _newest(self, recipe: Recipe) -> Technique:
        """The first technique of the recipe that no finished trial vouches for."""
        proven = {each.name for trial in self._table.trials for each in trial.plan.techniques}
        return next((each for each in recipe if each.name not in proven), recipe[-1])

    def _pilot(self, plan: Plan, evaluations: float) -> Trial | None:
        run = start_run(plan, self.engine, self._seed, longest=_LONGEST_REPLICATE)
        # A trial's own overhead is worth thousands of cheap rows.
        most = np.clip(5e5 / plan.cost, 1024, 8192) if isinstance(run, SequenceRun) else 1024
        wanted = floor_power_of_two(np.clip(evaluations / plan.integrand.evaluations, 16, most))
        wanted = max(wanted, 8 * run.unit)
        affordable = min(
            self.engine.left(PILOT_SHARE), max(self._table.need / 8, 4 * evaluations, 128)
        )
        if run.step(wanted, int(affordable) // plan.integrand.evaluations) < wanted:
            return None
        trial = Trial(run) if grow(run, wanted, share=PILOT_SHARE) else None
        if trial is None or not np.isfinite(trial.variance):
            return None
        self._table.add(trial)
        return trial

    def _drop_banned(self) -> None:
        self._table.rank(lambda trial: not self.entries.banned & set(trial.plan.names))

    def _finals(self) -> None:
        """Give the close rivals more rows, and the leader too until its forecast is near enough."""
        self._disqualify()
        began = self.engine.spent
        while close := self._table.finalists():
            size = 4 * min(each.run.rows for each in close)
            behind = [each for each in close if each.run.rows < size]
            cost = sum((size - each.run.rows) * each.plan.integrand.evaluations for each in behind)
            before = self.engine.spent
            if size > 16 * _LONGEST_REPLICATE or before - began + cost > self._table.need / (
                4 if before == began else 8
            ):
                break
            for trial in behind:
                self._guarded(trial.plan.techniques, partial(_extend, trial, size))
            self._disqualify()
            if self.engine.spent - before < cost:
                break

    def _disqualify(self) -> None:
        doubted = dissenters(self._table.trials, self._survey)
        self._table.trials = [each for each in self._table.trials if each not in doubted]
        for trial in sorted(doubted, key=lambda each: len(each.plan.techniques)):
            if not self.entries.banned & set(trial.plan.names):
                estimate = trial.value * self.facts.plain.units[0]
                error = ValueError(f"its pilot's estimate, {estimate:.6g}, contradicts the others'")
                self.entries.ban(self._newest(trial.plan.techniques), error)
        self._drop_banned()

    def _decide(self, incumbent: Verdict) -> Verdict:
        ranking, holder = self._table.ranking, self._table.forecast(incumbent.plan.techniques)
        ousted = bool(self.entries.banned & set(incumbent.plan.names))
        if len(ranking) <= (holder is not None) and not ousted:
            incumbent.reason = "The run is too short to pilot rivals of the tree's pick."
            return incumbent
        if not ranking:
            return self.walkover((), "No other plan passed its pilot.")
        best = ranking[0]
        if holder is None:
            reason = "It had the best pilot; the tree's pick had none."
        elif (lead := holder.score / best.score) >= CLEARLY_BETTER:
            reason = f"Its pilot put the goal {times(lead)} cheaper than with the tree's pick."
        else:
            best, reason = holder, "No rival was clearly better than the tree's pick."
        chosen = ranking[
            self.engine.clock.settle(ranking.index(best), lambda: self._table.by_clock(best))
        ]
        if chosen is not best:
            reason = "By the clock it is at least 3x faster than the plan that counting favoured."
        verdict = self._verdict(chosen.trial, reason)
        verdict.timed = chosen is not best
        return verdict

    def _verdict(self, trial: Trial, reason: str) -> Verdict:
        needed = Judge(self.facts, self._table.trials).to_tolerance(trial)
        return Verdict(trial.plan, reason, self._table.ranking, needed, trial.run.pace)

    def _spare(self) -> float:
        """What trials may still spend: an eighth of the run, or enough to give all a first try."""
        first_tries = min(self._table.plain_need / 4, 2**15 if self.facts.vectorized else 2**12)
        allowed = max(self._table.need / 8, first_tries) - sum(
            each.run.evaluations for each in self._table.trials
        )
        return min(allowed, self.engine.left(PILOT_SHARE))


def _extend(trial: Trial, rows: int) -> None:
    if grow(trial.run, rows, share=PILOT_SHARE):
        trial.update()
