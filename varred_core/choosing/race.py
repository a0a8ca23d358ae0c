"""The race: build a plan up part by part, trying each technique on the best plan so far."""

from collections.abc import Sequence
from itertools import filterfalse
from typing import TypeVar

from varred_core.choosing import rules
from varred_core.choosing.budget import RaceBudget
from varred_core.choosing.cross_fitting import CrossFitter, can_be_cross_fitted
from varred_core.choosing.pilot import TOO_DEAR
from varred_core.choosing.recipes import is_aid, recipe_of
from varred_core.choosing.trial_runner import TrialRunner
from varred_core.choosing.trials import Trial
from varred_core.errors import NotApplicable, OverBudget
from varred_core.running.plan import Recipe, names_of
from varred_core.running.runs import Run
from varred_core.running.sequences import LEAST_REPLICATES
from varred_core.techniques.technique import Adjustment, Design, Reformulation, Technique

Role = TypeVar("Role", bound=Technique)

_TOO_SHORT = "the run would be over sooner than its pilot could pay"
_OUTDONE = "a sequence already does what it would"


class Race:
    """`pick` is the tree's: empty for plain sampling."""

    def __init__(self, runner: TrialRunner, techniques: Sequence[Technique], pick: Recipe) -> None:
        self.runner, self.facts, self.pick = runner, runner.facts, pick
        self._reformulations = [part for part in techniques if isinstance(part, Reformulation)]
        self._designs = [part for part in techniques if isinstance(part, Design)]
        self._adjustments = [part for part in techniques if isinstance(part, Adjustment)]
        self._budget = RaceBudget(runner, pick)
        self._tried: set[tuple[str, ...]] = set()
        self._anchor: Recipe = ()

    def run_anchor(self) -> None:
        """Run the first design that applies: the anchor, on which other techniques are tried."""
        least, share = 2 * LEAST_REPLICATES, self.runner.planner.share
        if self.runner.engine.grant(least, share) < least:
            return
        # The tree picks no reformulation that can raise the variance, so scarce rows start on it.
        picked = tuple(part for part in self.pick if isinstance(part, Reformulation))
        for base in (picked, ()) if picked and self.facts.scarce else ((),):
            for anchor in [*((design,) for design in self._still_in(self._designs)), ()]:
                if self._enter((*base, *anchor), first=True):
                    self._anchor = anchor
                    return

    def run_rivals(self) -> None:
        """Scarce rows go to the leader in stages; each may admit more rivals."""
        while True:
            self._try_rivals()
            self._finals()
            if not (self.facts.scarce and self._advance()):
                return

    def cross_fitter(self, run: Run) -> CrossFitter | None:
        if not (self.facts.scarce and can_be_cross_fitted(run.plan)):
            return None
        adjustments = tuple(self._still_in(self._adjustments))
        return CrossFitter(self.facts, self.runner.engine, run.plan, adjustments, forced=False)

    def _try_rivals(self) -> None:
        # While no plan sees the event, the pilots' budget goes first to those that may find it.
        for technique in self._still_in(self._reformulations):
            if self._budget.is_only_hope((technique,)):
                self._enter((technique, *self._anchor))
        # Where rows are scarce, adjustments are judged later, on the winner's own rows.
        if not (self.facts.scarce and any(isinstance(part, Adjustment) for part in self.pick)):
            self._enter(self.pick)
        self._enter(())
        if not self.facts.scarce:
            for adjustment in self._still_in(self._adjustments):
                if self._is_early(adjustment):
                    self._enter((*self._anchor, adjustment))
        chain = self._best_reformulations()
        self._try_designs(chain)
        if not self.facts.scarce and self.runner.standings.ranking:
            self._try_adjustments(chain)

    def _is_early(self, adjustment: Technique) -> bool:
        """One for long runs that precedes the anchor is tried on it at once, and only on it."""
        precedes = any(adjustment.order < design.order for design in self._anchor)
        return precedes and adjustment.pays_from > 0

    def _try_designs(self, chain: Recipe) -> None:
        for design in self._still_in(self._designs):
            if self._is_outdone(design):
                self.runner.pass_over(design, NotApplicable(_OUTDONE))
                continue
            self._enter((*chain, design))
            # A design that gains with n deserves a try without a reformulation that gained little.
            entered = self.runner.standings.of((*chain, design))
            doubtful = self._lead_of_last(chain) < rules.DOUBTFUL_FOR_DESIGN
            if doubtful and entered and entered.trial.is_sequence:
                self._enter((*chain[:-1], design))

    def _is_outdone(self, design: Design) -> bool:
        leader = self.runner.standings.leader
        if not design.yields_to_sequences or self.facts.variables or self.facts.scarce:
            return False
        return bool(leader and leader.is_sequence and (leader.rate > 1 or self.facts.rationed))

    def _try_adjustments(self, chain: Recipe) -> None:
        leader = self.runner.standings.trials[0].plan.techniques
        unadjusted = tuple(part for part in leader if not isinstance(part, Adjustment))
        doubtful = self.runner.standings.lead(leader, self._anchor) < rules.DOUBTFUL_FOR_ADJUSTMENT
        for adjustment in filterfalse(self._is_early, self._still_in(self._adjustments)):
            if not self._enter((*unadjusted, adjustment)):
                self._enter((adjustment,))
            elif chain and doubtful:
                self._enter((*self._anchor, adjustment))

    def _best_reformulations(self) -> Recipe:
        """A new reformulation follows the last; if it cannot, it may take its place."""
        chain: Recipe = ()
        for technique in self._still_in(self._reformulations):
            has_trial = self.runner.standings.of((technique, *self._anchor)) is not None
            if self._is_settled_by_a_tilt() and not has_trial:
                continue
            rival = (*chain, technique)
            stacks = technique.tilts and any(part.tilts for part in chain)  # weights on weights
            follows = not stacks and self._enter((*rival, *self._anchor))
            if chain and not follows and not is_aid(technique):
                rival = (*chain[:-1], technique)
                self._enter((*rival, *self._anchor))
            if self.runner.standings.lead((*rival, *self._anchor), (*chain, *self._anchor)) > 1:
                chain = rival
        if chain and not self.facts.scarce and not any(map(is_aid, chain)):
            self._enter(chain)
        return chain

    def _is_settled_by_a_tilt(self) -> bool:
        """Where evaluations are rationed, a tilt that has learnt the event is not learnt again."""
        leader = self.runner.standings.leader
        return bool(self.facts.rationed and leader and leader.is_weighted and leader.reliable)

    def _lead_of_last(self, chain: Recipe) -> float:
        """What the last reformulation gained."""
        if not chain:
            return float("inf")
        return self.runner.standings.lead((*chain, *self._anchor), (*chain[:-1], *self._anchor))

    def _enter(self, techniques: Recipe, *, first: bool = False) -> bool:
        """Build and try out a plan, if it applies and the budget allows. True if it has a trial."""
        recipe, runner = recipe_of(techniques), self.runner
        key = tuple(names_of(recipe))
        if key not in self._tried and runner.is_clear(recipe):
            with runner.guarding(recipe):
                if first:
                    self._tried.add(key)
                    self._start(recipe)
                elif self._admits(recipe):
                    self._tried.add(key)
                    self._try_out(recipe)
        return runner.standings.of(recipe) is not None

    def _start(self, recipe: Recipe) -> None:
        runner = self.runner
        plan = runner.planner.build(recipe, self._budget.allowance(recipe, forced=False))
        runner.try_out(plan, min(self._budget.anchor_trial(), runner.room()), runner.room())

    def _admits(self, recipe: Recipe) -> bool:
        if not self.facts.scarce:
            is_optional = self._is_speculative(recipe) and recipe != self.pick
            if is_optional and not self._budget.can_repay(1):
                raise NotApplicable(_TOO_SHORT)
            return self._budget.spare() >= rules.LEAST_TRIAL or recipe == self.pick
        declared = recipe == self.pick and bool(self.facts.variables)
        opens_at = max((part.pays_from for part in recipe if part not in self._anchor), default=0)
        if not recipe or (self._budget.need() < opens_at and not declared):
            raise OverBudget(f"it pays only in a run of {opens_at:,} evaluations or more")
        if self._budget.spare() < 2 * LEAST_REPLICATES and not self._budget.is_only_hope(recipe):
            raise OverBudget(TOO_DEAR)
        return True

    def _is_speculative(self, recipe: Recipe) -> bool:
        """Whether all that it adds to the leader is of use in long runs only."""
        leader = self.runner.standings.leader
        led = (*(leader.plan.techniques if leader else ()), *self._anchor)
        for_long_runs = all(part.pays_from for part in recipe if part not in led)
        return bool(recipe) and not self.facts.variables and for_long_runs

    def _try_out(self, recipe: Recipe) -> None:
        runner, is_pick = self.runner, recipe == self.pick
        plan = runner.planner.build(recipe, self._budget.allowance(recipe, forced=is_pick))
        wanted = self._budget.trial(recipe)
        most = max(self._budget.need() * rules.RACE_SHARE, rules.TRIAL_OVERRUN * wanted)
        if not runner.try_out(plan, wanted, most):
            raise OverBudget(TOO_DEAR)
        while (entered := runner.standings.of(recipe)) and _needs_more_hits(entered.trial):
            if not runner.extend(entered.trial.run, 2 * entered.trial.rows):
                return

    def _finals(self) -> None:
        """Give the close rivals more rows, and the leader too until its forecast is near enough."""
        runner = self.runner
        runner.disqualify()
        began = runner.engine.spent
        while close := runner.standings.finalists():
            rows = rules.FINAL_GROWTH * min(trial.rows for trial in close)
            behind = [trial.run for trial in close if trial.rows < rows]
            cost = sum((rows - run.rows) * run.plan.integrand.evaluations for run in behind)
            before, allowed = runner.engine.spent, self._budget.need() * rules.RACE_SHARE
            if rows > rules.LONGEST_FINAL or before - began + cost > allowed:
                return
            is_settled = self.facts.scarce and len(close) == 1
            if is_settled or not self._budget.can_repay(len(behind), rows):
                return
            for run in behind:
                with runner.guarding(run.plan.techniques):
                    runner.extend(run, rows)
            runner.disqualify()
            if runner.engine.spent - before < cost:
                return

    def _advance(self) -> bool:
        """Double the first run, if it leads and has far to go even with its cross-fit."""
        runner, run = self.runner, self.runner.first_run
        if run is None or not runner.engine.goal.has_tolerance:
            return False
        if runner.standings.trials[0].run is not run:
            return False
        if fitter := self.cross_fitter(run):
            run.cross_fit_by(fitter)
        gain = run.fits.chosen.gain if run.fits.chosen else 1.0
        far = runner.standings.need / gain > rules.SCARCE_FORESIGHT * run.evaluations
        return far and run.rows < rules.LONGEST_FIRST_TRIAL and runner.extend(run, 2 * run.rows)

    def _still_in(self, techniques: Sequence[Role]) -> list[Role]:
        return [technique for technique in techniques if self.runner.is_clear((technique,))]


def _needs_more_hits(trial: Trial) -> bool:
    """A tilt that has found the event is judged only once enough of its rows have hit it."""
    has_found_it = trial.is_weighted and trial.reading.support > 1
    return has_found_it and not trial.reliable and trial.rows < rules.USUAL_FIRST_TRIAL
