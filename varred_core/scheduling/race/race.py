"""The race: build a plan up part by part, trying each technique on the best plan so far."""

from collections.abc import Sequence
from itertools import filterfalse
from typing import TypeVar

from varred_core.errors import NotApplicable, OverBudget
from varred_core.scheduling.cross_fitting import learns_from_rows_alone
from varred_core.scheduling.learning import Learner, is_only_a_fit, repays_a_fit
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.allowances import Allowances
from varred_core.scheduling.race.pilot import TOO_DEAR
from varred_core.scheduling.race.trial_runner import TrialRunner
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.recipes import is_aid, recipe_of
from varred_core.scheduling.stages.plan import Recipe, names_of
from varred_core.scheduling.stages.sequences import LEAST_REPLICATES
from varred_core.scheduling.stages.stage import capacity
from varred_core.techniques.technique import Adjustment, Design, Reformulation, Technique

Role = TypeVar("Role", bound=Technique)

_TOO_SHORT = "the run would be over sooner than its pilot could pay"
_FITS_APART = "its fits to two systems' figures would hide how their errors cancel"
_OUTDONE = "a sequence already does what it would"


class Race:
    """`pick` is the tree's: empty for plain sampling."""

    def __init__(self, runner: TrialRunner, techniques: Sequence[Technique], pick: Recipe) -> None:
        self.runner, self.facts, self.pick = runner, runner.facts, pick
        self._reformulations = [part for part in techniques if isinstance(part, Reformulation)]
        self._designs = [part for part in techniques if isinstance(part, Design)]
        self._adjustments = [part for part in techniques if isinstance(part, Adjustment)]
        if self.facts.needs_one_fit_for_all:
            for technique in filter(is_only_a_fit, self._adjustments):
                runner.pass_over(technique, NotApplicable(_FITS_APART))
            self._adjustments = list(filterfalse(is_only_a_fit, self._adjustments))
        self.learner = Learner(runner.evaluator, self._still_in(self._adjustments))
        runner.may_fit = any(map(is_only_a_fit, self._still_in(self._adjustments)))
        self._allowed, self._price = Allowances(runner, pick), runner.evaluator.price
        self._tried: set[tuple[str, ...]] = set()
        self._anchor: Recipe = ()

    def run_anchor(self) -> None:
        """Run the first design that applies: the anchor, on which other techniques are tried."""
        least = 2 * LEAST_REPLICATES
        if self.runner.evaluator.budget.grant(least, rules.RACE_ENDS) < least:
            return
        # The tree picks no reformulation that can raise the variance, so the first rows use it.
        picked = tuple(part for part in self.pick if isinstance(part, Reformulation))
        for base in dict.fromkeys([picked, ()]) if picked else [()]:
            for anchor in [*((design,) for design in self._still_in(self._designs)), ()]:
                if self._enter((*base, *anchor), first=True):
                    self._anchor = anchor
                    return

    def run_rivals(self) -> None:
        """Each doubling of the first stage shows farther ahead, and may admit more rivals."""
        while True:
            self._try_rivals()
            self._finals()
            if not self._advance():
                return

    def _try_rivals(self) -> None:
        # While no plan sees the event, the pilots' budget goes first to those that may find it.
        for technique in self._still_in(self._reformulations):
            if self._allowed.is_only_hope((technique,)):
                self._enter((technique, *self._anchor))
        for recipe in self._anchor, self.pick, ():
            self._enter(recipe)
        for adjustment in filter(self._is_early, self._still_in(self._adjustments)):
            self._enter((*self._anchor, adjustment))
        chain = self._best_reformulations()
        self._try_designs(chain)
        if self.runner.standings.ranking:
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

    def _is_outdone(self, technique: Technique) -> bool:
        leader = self.runner.standings.leader
        if not technique.yields_to_sequences or self.facts.variables:
            return False
        return bool(leader and leader.is_sequence and (leader.rate > 1 or self._price.is_rationed))

    def _try_adjustments(self, chain: Recipe) -> None:
        leader = self.runner.standings.trials[0].plan.techniques
        unadjusted = tuple(part for part in leader if not isinstance(part, Adjustment))
        doubtful = self.runner.standings.lead(leader, self._anchor) < rules.DOUBTFUL_FOR_ADJUSTMENT
        is_in_reach = not self.runner.standings.ranking[0].advantage > rules.OUT_OF_REACH
        for adjustment in filterfalse(self._is_early, self._still_in(self._adjustments)):
            if not self._enter((*unadjusted, adjustment)):
                if (is_in_reach and not self._is_outdone(adjustment)) or self.facts.variables:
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
            stacks = technique.tilts and self._is_weighted(chain)  # weights on weights
            follows = not stacks and self._enter((*rival, *self._anchor))
            if chain and not follows and not is_aid(technique):
                rival = (*chain[:-1], technique)
                self._enter((*rival, *self._anchor))
            if self.runner.standings.lead((*rival, *self._anchor), (*chain, *self._anchor)) > 1:
                chain = rival
        if chain and not any(map(is_aid, chain)) and not self._price.is_rationed:
            self._enter(chain)  # without a design it may be quicker
        return chain

    def _is_weighted(self, chain: Recipe) -> bool:
        found = self.runner.standings.of((*chain, *self._anchor))
        return any(part.tilts for part in chain) or bool(found and found.trial.is_weighted)

    def _is_settled_by_a_tilt(self) -> bool:
        """An event is not learnt again where evaluations are dear, or the run is nearly over."""
        leader = self.runner.standings.leader
        if not (leader and leader.is_weighted and leader.reliable):
            return False
        return self._price.is_rationed or not self._allowed.can_repay(1)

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
                elif not self._needs_no_trial(recipe):
                    self._require_worth_a_trial(recipe)
                    self._tried.add(key)
                    self._try_out(recipe)
        return runner.standings.of(recipe) is not None

    def _start(self, recipe: Recipe) -> None:
        runner = self.runner
        plan = runner.planner.build(recipe, self._allowed.allowance(recipe, forced=False))
        # Techniques learn from these rows, so no other stage may share their seed.
        rows = min(self._allowed.first_trial(), runner.room())
        runner.try_out(plan, rows, runner.room(), "first rows")

    def _needs_no_trial(self, recipe: Recipe) -> bool:
        """Whether it ends in an adjustment that will be judged on the winner's own rows."""
        first, last = self.runner.first_stage, (None, *recipe)[-1]
        if first is None or not isinstance(last, Adjustment) or self._is_owed(recipe, cheap=True):
            return False
        if last not in self.learner.candidates(first.plan, self._allowed.need()):
            return False
        return is_only_a_fit(last) or learns_from_rows_alone(last, first, self.facts)

    def _is_owed(self, recipe: Recipe, *, cheap: bool = False) -> bool:
        """The tree's pick gets a trial if it was declared for, or is `cheap`; so does plain."""
        is_cheap = self._allowed.unnoticed() >= rules.LEAST_FORECAST or self._is_all_unnoticed()
        if recipe == self.pick and self.facts.variables and not cheap:
            return True
        return is_cheap and recipe in (self.pick, ())

    def _is_all_unnoticed(self) -> bool:
        return self._allowed.need() <= self._price.unnoticed

    def _require_worth_a_trial(self, recipe: Recipe) -> None:
        if self._is_owed(recipe):
            return
        allowed, leader = self._allowed, self.runner.standings.leader
        added = [part for part in recipe if not leader or part not in leader.plan.techniques]
        opens_at = allowed.opens_at(recipe)
        is_speculative = opens_at and all(part.pays_from or part in self._anchor for part in added)
        if is_speculative and not (_adjusts_an_aid(recipe, added) or allowed.can_repay(1)):
            raise NotApplicable(_TOO_SHORT)
        if allowed.need() < opens_at:
            raise OverBudget(f"it pays only in a run of {opens_at:,} evaluations or more")
        for part in added if leader else ():
            assert leader is not None
            if not repays_a_fit(part, leader.plan, allowed.need(), self._price):
                raise NotApplicable("running the model is quicker than fitting and applying it")
        if allowed.spare(recipe) < 2 * LEAST_REPLICATES and not allowed.is_only_hope(recipe):
            raise OverBudget(TOO_DEAR)

    def _try_out(self, recipe: Recipe) -> None:
        runner, is_pick = self.runner, recipe == self.pick
        plan = runner.planner.build(recipe, self._allowed.allowance(recipe, forced=is_pick))
        wanted = self._allowed.trial(recipe)
        most = max(self._allowed.need() * rules.RACE_SHARE, rules.TRIAL_OVERRUN * wanted)
        if not runner.try_out(plan, wanted, most):
            raise OverBudget(TOO_DEAR)
        while (entered := runner.standings.of(recipe)) and _needs_more_hits(entered.trial):
            if not runner.extend(entered.trial.stage, 2 * entered.trial.rows):
                return

    def _finals(self) -> None:
        """Give the close rivals more rows, and the leader too until its forecast is near enough."""
        runner, budget = self.runner, self.runner.evaluator.budget
        runner.disqualify()
        began = budget.spent
        while len(runner.standings.ranking) > 1 and (close := runner.standings.finalists()):
            rows = rules.FINAL_GROWTH * min(trial.rows for trial in close)
            behind = [trial.stage for trial in close if trial.rows < rows]
            cost = sum((rows - stage.rows) * stage.plan.integrand.evaluations for stage in behind)
            before, need = budget.spent, self._allowed.need()
            share = self._allowed.share(trial.plan.techniques for trial in close)
            if rows > rules.LONGEST_FINAL or before - began + cost > share:
                return
            # A stage that is to teach a control must keep all its rows until it has.
            teachers = [stage for stage in behind if self.learner.can_teach(stage, need)]
            if any(rows > capacity(stage.plan) for stage in teachers):
                return
            if self._allowed.is_overdue() or not self._allowed.can_repay(len(behind), rows):
                return
            for stage in behind:
                with runner.guarding(stage.plan.techniques):
                    runner.extend(stage, rows)
            runner.disqualify()
            if budget.spent - before < cost:
                return

    def _advance(self) -> bool:
        """Double the first stage, if it leads and has far to go even with its best control."""
        runner, first = self.runner, self.runner.first_stage
        if first is None or not self._allowed.is_too_early_to_tell():
            return False
        if runner.standings.trials[0].stage is not first or 2 * first.rows > capacity(first.plan):
            return False
        self.learner.fitted(first, self.facts, self._allowed.need())
        need = runner.standings.need / self.learner.fits_to(first.plan).gain
        return need > rules.FORESIGHT * first.evaluations and runner.extend(first, 2 * first.rows)

    def _still_in(self, techniques: Sequence[Role]) -> list[Role]:
        return [technique for technique in techniques if self.runner.is_clear((technique,))]


def _adjusts_an_aid(recipe: Recipe, added: Sequence[Technique]) -> bool:
    """An adjustment that can use what an aid has found is quick to try, and often gains much."""
    return any(map(is_aid, recipe)) and all(isinstance(part, Adjustment) for part in added)


def _needs_more_hits(trial: Trial) -> bool:
    """A tilt that has found the event is judged only once enough of its rows have hit it."""
    has_found_it = trial.is_weighted and trial.reading.support > 1
    return has_found_it and not trial.reliable and trial.rows < rules.USUAL_FIRST_TRIAL
