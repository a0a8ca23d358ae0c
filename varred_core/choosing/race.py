"""The race: build a plan up part by part, trying each technique on the best plan so far."""

from collections.abc import Sequence
from itertools import filterfalse

from varred_core.choosing import rules
from varred_core.choosing.budget import RaceBudget
from varred_core.choosing.cross_fitting import CrossFitter, can_be_cross_fitted
from varred_core.choosing.pilot import TOO_DEAR
from varred_core.choosing.recipes import is_aid, recipe_of
from varred_core.choosing.track import Track
from varred_core.choosing.trials import Trial
from varred_core.errors import NotApplicable, OverBudget
from varred_core.running.plan import Recipe, names_of
from varred_core.running.runs import Run
from varred_core.running.sequences import LEAST_REPLICATES
from varred_core.techniques.technique import Adjustment, Design, Reformulation, Technique

_TOO_SHORT = "the run would be over sooner than its pilot could pay"
_OUTDONE = "a sequence already does what it would"


class Race:
    """`pick` is the tree's: empty for plain sampling."""

    def __init__(self, track: Track, techniques: Sequence[Technique], pick: Recipe) -> None:
        self.track, self.facts, self.pick = track, track.facts, pick
        self._techniques = techniques
        self._budget = RaceBudget(track, pick)
        self._tried: set[tuple[str, ...]] = set()
        self._anchor: Recipe = ()

    def open(self) -> None:
        """Run the first design that applies: the anchor, on which other techniques are tried."""
        least, share = 2 * LEAST_REPLICATES, self.track.planner.share
        if self.track.engine.grant(least, share) < least:
            return
        # The tree picks no reformulation that can raise the variance, so scarce rows start on it.
        start = tuple(p for p in self.pick if self.facts.scarce and isinstance(p, Reformulation))
        for base in dict.fromkeys([start, ()]):
            for anchor in [*((design,) for design in self._in_role(Design)), ()]:
                if self._enter((*base, *anchor), first=True):
                    self._anchor = anchor
                    return

    def run(self) -> None:
        """Scarce rows go to the leader in stages; each may admit more rivals."""
        while True:
            self._try_rivals()
            self._finals()
            if not (self.facts.scarce and self._advance()):
                return

    def cross_fitter(self, run: Run) -> CrossFitter | None:
        if not (self.facts.scarce and can_be_cross_fitted(run.plan)):
            return None
        adjustments = tuple(t for t in self._in_role(Adjustment) if isinstance(t, Adjustment))
        return CrossFitter(self.facts, self.track.engine, run.plan, adjustments, forced=False)

    def _try_rivals(self) -> None:
        # While no plan sees the event, the pilots' budget goes first to those that may find it.
        for technique in self._in_role(Reformulation):
            if self._budget.is_only_hope((technique,)):
                self._enter((technique, *self._anchor))
        # Where rows are scarce, adjustments are judged later, on the winner's own rows.
        if not (self.facts.scarce and any(isinstance(part, Adjustment) for part in self.pick)):
            self._enter(self.pick)
        self._enter(())
        if not self.facts.scarce:
            for adjustment in filter(self._is_early, self._in_role(Adjustment)):
                self._enter((*self._anchor, adjustment))
        chain = self._best_reformulations()
        self._try_designs(chain)
        if not self.facts.scarce and self.track.standings.ranking:
            self._try_adjustments(chain)

    def _is_early(self, adjustment: Technique) -> bool:
        """One for long runs that precedes the anchor is tried on it at once, and only on it."""
        precedes = any(adjustment.order < design.order for design in self._anchor)
        return precedes and adjustment.pays_from > 0

    def _try_designs(self, chain: Recipe) -> None:
        for design in self._in_role(Design):
            if self._is_outdone(design):
                self.track.obstacles[design.name] = NotApplicable(_OUTDONE)
                continue
            self._enter((*chain, design))
            # A design that gains with n deserves a try without a reformulation that gained little.
            entered = self.track.standings.of((*chain, design))
            doubtful = self._lead_of_last(chain) < rules.DOUBTFUL_FOR_DESIGN
            if doubtful and entered and entered.trial.is_sequence:
                self._enter((*chain[:-1], design))

    def _is_outdone(self, design: Technique) -> bool:
        gives_way = isinstance(design, Design) and design.yields_to_sequences
        leaders = self.track.standings.trials[:1]
        has_gained = any(
            trial.is_sequence and (trial.rate > 1 or self.facts.rationed) for trial in leaders
        )
        return gives_way and has_gained and not (self.facts.variables or self.facts.scarce)

    def _try_adjustments(self, chain: Recipe) -> None:
        leader = self.track.standings.trials[0].plan.techniques
        unadjusted = tuple(part for part in leader if not isinstance(part, Adjustment))
        doubtful = self.track.standings.lead(leader, self._anchor) < rules.DOUBTFUL_FOR_ADJUSTMENT
        for adjustment in filterfalse(self._is_early, self._in_role(Adjustment)):
            if not self._enter((*unadjusted, adjustment)):
                self._enter((adjustment,))
            elif chain and doubtful:
                self._enter((*self._anchor, adjustment))

    def _best_reformulations(self) -> Recipe:
        """A new reformulation may follow the last, or take its place."""
        chain: Recipe = ()
        for technique in self._in_role(Reformulation):
            if (
                self._is_settled_by_a_tilt()
                and self.track.standings.of((technique, *self._anchor)) is None
            ):
                continue
            rivals = [(*chain, technique)]
            stacks = technique.tilts and any(part.tilts for part in chain)  # weights on weights
            followed = not stacks and self._enter((*rivals[0], *self._anchor))
            blocked = not followed and not is_aid(technique)
            if chain and (blocked or self._lead_of_last(chain) < rules.DOUBTFUL_FOR_REFORMULATION):
                rivals.append((*chain[:-1], technique))
                self._enter((*rivals[1], *self._anchor))
            for rival in rivals:
                if self.track.standings.lead((*rival, *self._anchor), (*chain, *self._anchor)) > 1:
                    chain = rival
        if chain and not self.facts.scarce and not any(map(is_aid, chain)):
            self._enter(chain)
        return chain

    def _is_settled_by_a_tilt(self) -> bool:
        """Where evaluations are rationed, a tilt that has learnt the event is not learnt again."""
        leaders = self.track.standings.trials[:1]
        return self.facts.rationed and any(
            trial.is_weighted and trial.reliable for trial in leaders
        )

    def _lead_of_last(self, chain: Recipe) -> float:
        """What the last reformulation gained."""
        if not chain:
            return float("inf")
        return self.track.standings.lead((*chain, *self._anchor), (*chain[:-1], *self._anchor))

    def _enter(self, techniques: Recipe, *, first: bool = False) -> bool:
        """Build and try out a plan, if it applies and the budget allows. True if it has a trial."""
        recipe, track = recipe_of(techniques), self.track
        key = tuple(names_of(recipe))
        if key not in self._tried and track.is_clear(recipe):
            with track.guarding(recipe):
                if first:
                    self._tried.add(key)
                    self._start(recipe)
                elif self._admits(recipe):
                    self._tried.add(key)
                    self._try_out(recipe)
        return track.standings.of(recipe) is not None

    def _start(self, recipe: Recipe) -> None:
        track, need = self.track, self._budget.plain_need
        plan = track.planner.build(recipe, self._budget.allowance(recipe, forced=False))
        if not self.facts.scarce:
            rows = max(need * rules.TRIAL_SHARE, rules.LEAST_TRIAL)
        elif track.engine.goal.has_tolerance:
            rows = rules.LEAST_TRIAL
        else:
            rows = max(need * rules.RACE_SHARE, rules.LEAST_SCARCE_TRIAL)
        track.try_out(plan, min(rows, track.room()), track.room())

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
        led = [part for trial in self.track.standings.trials[:1] for part in trial.plan.techniques]
        added = [part for part in recipe if part not in (*led, *self._anchor)]
        return bool(recipe) and not self.facts.variables and all(p.pays_from for p in added)

    def _try_out(self, recipe: Recipe) -> None:
        need, is_pick = self._budget.need(), recipe == self.pick
        plan = self.track.planner.build(recipe, self._budget.allowance(recipe, forced=is_pick))
        wanted = max(need * rules.TRIAL_SHARE, rules.LEAST_SCARCE_TRIAL)
        if not self.facts.scarce:
            # The tree's pick sets the bar for all others, so its own figure must be a good one.
            fair = min(
                self._budget.plain_need * rules.TRIAL_SHARE, rules.FAIR_TRIAL[self.facts.vectorized]
            )
            wanted = max(need * rules.RACE_SHARE if is_pick else wanted, fair, rules.LEAST_TRIAL)
        if not self.track.try_out(plan, wanted, max(need * rules.RACE_SHARE, 4 * wanted)):
            raise OverBudget(TOO_DEAR)
        # A tilt that has found the event is judged only once enough of its rows have hit it.
        while (entered := self.track.standings.of(recipe)) and _is_promising(
            trial := entered.trial
        ):
            if trial.rows >= rules.USUAL_FIRST_TRIAL or not self.track.extend(
                trial.run, 2 * trial.rows
            ):
                break

    def _finals(self) -> None:
        """Give the close rivals more rows, and the leader too until its forecast is near enough."""
        track = self.track
        track.disqualify()
        began = track.engine.spent
        while close := track.standings.finalists():
            rows = rules.FINAL_GROWTH * min(trial.rows for trial in close)
            behind = [trial.run for trial in close if trial.rows < rows]
            cost = sum((rows - run.rows) * run.plan.integrand.evaluations for run in behind)
            before = track.engine.spent
            allowed = self._budget.need() * rules.RACE_SHARE * (2 if before == began else 1)
            if rows > rules.LONGEST_FINAL or before - began + cost > allowed:
                return
            is_settled = self.facts.scarce and len(close) == 1
            if is_settled or not self._budget.can_repay(len(behind), rows):
                return
            for run in behind:
                with track.guarding(run.plan.techniques):
                    track.extend(run, rows)
            track.disqualify()
            if track.engine.spent - before < cost:
                return

    def _advance(self) -> bool:
        """Double the first run, if it leads and has far to go even with its cross-fit."""
        track, run = self.track, self.track.first_run
        if (
            run is None
            or not track.engine.goal.has_tolerance
            or track.standings.trials[0].run is not run
        ):
            return False
        if fitter := self.cross_fitter(run):
            run.cross_fit_by(fitter)
        gain = run.fits.chosen.gain if run.fits.chosen else 1.0
        far = track.standings.need / gain > rules.SCARCE_FORESIGHT * run.evaluations
        return far and run.rows < rules.LONGEST_FIRST_TRIAL and track.extend(run, 2 * run.rows)

    def _in_role(self, role: type) -> list[Technique]:
        playing = (technique for technique in self._techniques if isinstance(technique, role))
        return [technique for technique in playing if technique.name not in self.track.failures]


def _is_promising(trial: Trial) -> bool:
    return trial.is_weighted and not trial.reliable and trial.reading.support > 1
