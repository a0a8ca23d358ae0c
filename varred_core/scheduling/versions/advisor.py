"""A run with cheaper versions: a pilot of all, a chain of those that pay, and its rounds."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimands import Estimands
from varred_core.models.integrand import Batch
from varred_core.probing.facts import Facts
from varred_core.probing.locating import estimands_in
from varred_core.probing.repeatability.drift import with_drift
from varred_core.problems.failure_policy import OMIT
from varred_core.problems.problem import Problem
from varred_core.problems.targets import Probability, Quantile, Shortfall
from varred_core.scheduling.choice import Why
from varred_core.scheduling.learning import ROWS_FOR_A_FIT, TAUGHT_ROWS
from varred_core.scheduling.outcome import Outcome
from varred_core.scheduling.race import rules
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.stage import Stage
from varred_core.scheduling.stages.stopping import Stop
from varred_core.scheduling.versions import verdicts
from varred_core.scheduling.versions.accounts import Ledger
from varred_core.scheduling.versions.jumps import unshared_jump
from varred_core.scheduling.versions.lineup import NO_ROOM, rungs_of
from varred_core.scheduling.versions.own_output import OwnOutput
from varred_core.scheduling.versions.pilot import USUAL_ROWS, JointPilot, run_pilot
from varred_core.scheduling.versions.story import Story
from varred_core.scheduling.versions.telescope import Builder, Places, Telescope, terms_of
from varred_core.scheduling.versions.term_run import TermRun
from varred_core.scheduling.versions.thresholds import SuggestedOutputs

_COUNTS_FROM = 1 / 16  # of the run: a race is apt to gain more than so few rows are worth
_FORESEEN = 1 / 16
"""Of what plain sampling needs for a tolerance: the run that the terms' plans are chosen for."""
_FIRST_SHARES = 1 / 6, 1 / 2
"""Of what is left. After each, the split is made again by what the terms' plans have gained."""
_SCOUTS_SHARE, _MOST_SCOUTS = 0.1, 80
_LEAST_GROWTH, _MOST_GROWTH, _OVERSHOOT = 1.15, 3.0, 1.05
_TELLING_ROWS = 128
_WORTH_A_LOOK = 2.0
_LUCKY_LEAD = 2.0
"""Two versions that are alike, each fitted to its own few dozen rows, often differ by so much."""
_NEARLY_A_FIT, _TRIED_SHARE = 20, 1 / 4
"""A difference that is due so many rows first takes this share of them, or enough for a fit."""


class Advisor:
    """`facts` are of the means of the outputs that the problem's targets are taken of."""

    def __init__(
        self, problem: Problem, facts: Facts, request: Request, own: OwnOutput | None
    ) -> None:
        self._problem, self._facts, self._request = problem, facts, request
        self._own, evaluator = own, facts.survey.evaluator
        self._ledger, self._budget = Ledger(evaluator), evaluator.budget
        self._rungs = rungs_of(facts, self._ledger, own)
        self._verdicts = verdicts.Verdicts(self._rungs, self._ledger)
        self._history: dict[int, float] = {}

    def outcomes(self) -> Generator[Outcome, None, Story | None]:
        """Returns the story so far, if the full model is to go on by itself."""
        rungs = [rung for rung in self._rungs if not rung.dropped]
        if self._facts.systems[0].probed.interaction:
            return self._alone(verdicts.IN_BATCHES)
        pilot = run_pilot(rungs, self._facts, self._request, self._ledger) if rungs[1:] else None
        if pilot is None:
            return self._alone(NO_ROOM)
        budget = self._foreseen()
        chain = self._chosen(pilot, budget)
        builder = self._builder(pilot, chain, budget)
        if builder.outputs and not builder.outputs.shows(builder.estimands):
            if max(len(builder.outputs.sample), budget) >= _TELLING_ROWS:
                return self._alone(verdicts.TOO_RARE)
            chain = (0,)  # on the pilot's rows, which so small a budget cannot spare
            self._verdicts.drop_all(verdicts.TOO_FEW)
        curves = pilot.curves(chain, has_thresholds=self._has_thresholds)
        rows = curves.best_rows(curves.once_begun(budget))
        if self._request.dry_run or (len(chain) == 1 and not self._counts_alone(pilot.stage)):
            return self._verdicts.story()
        telescope, builder = self._descended(builder, chain, rows)
        if len(telescope.runs) == 1 and not self._counts_alone(telescope.runs[0].stage):
            return self._verdicts.story(telescope.runs)
        yield from self._to_the_goals(telescope, builder)
        return None

    def _counts_alone(self, stage: Stage) -> bool:
        """Whether the full model's rows so far are too many to give up for a race."""
        foreseen = stage.rows + self._foreseen()
        return self._request.is_free and stage.rows >= _COUNTS_FROM * foreseen

    def _descended(self, builder: Builder, chain: Places, rows: Array) -> tuple[Telescope, Builder]:
        """Begin the terms from the dearest down, until a version does better without the next.

        A fit may follow a version far better than it does a difference. The difference's own rows
        show that, before anything is spent on the terms below.
        """
        telescope = Telescope([], builder.estimands, self._budget.goal.has_tolerance)
        for places, planned in zip(terms_of(chain), rows, strict=True):
            is_piloted = self._request.is_free and places[0] == 0
            run = builder.continued(places) if is_piloted else builder.fresh(places, planned)
            run = replace(run, jump=telescope.runs[0].jump) if telescope.runs else run
            run, ended = self._tried(builder, telescope, run, planned)
            # Only versions that are about to be kept are worth a search.
            if ended is None and places == chain[:2] and run.is_difference:
                run = replace(run, jump=self._jump_among(builder.pilot.batch, builder, chain[-1]))
                if np.any(run.jump):
                    run, ended = self._tried(builder, telescope, run, planned)
            if ended is not None:
                return telescope.on(ended), builder
            if places == chain and run.is_difference:  # no other version is matched to this one
                builder, run = builder.rematched(run)
            telescope = telescope.on(run)
        return self._shortened(telescope, builder), builder

    def _tried(
        self, builder: Builder, above: Telescope, run: TermRun, planned: float
    ) -> tuple[TermRun, TermRun | None]:
        """A term after its trial; and its finer version by itself, if that does better."""
        tried = np.clip(_TRIED_SHARE * planned, ROWS_FOR_A_FIT, TAUGHT_ROWS)
        while self._request.is_free and run.is_difference and (ended := builder.ended(run)):
            # The version by itself stands in for the next, which has not run yet.
            stand_in = replace(ended, versions=run.versions[1:])
            shorter, longer = above.on(ended), above.on(run, stand_in)
            owed = ended.stage.rows * stand_in.cost
            more = self._foreseen() - owed
            due = max(planned, longer.curves(self._weights(longer)).best_rows(more)[-2])
            is_tried = run.stage.rows >= tried or due < _NEARLY_A_FIT
            is_unfitted = run.stage.rows < ROWS_FOR_A_FIT  # a fit would only add to a lead
            # The pilot's chain holds unless it is clearly beaten, or is apt to be flattered.
            is_flattered = ended.is_hard_to_forecast or builder.pilot.mostly_agree(*run.places)
            bar = 1 / _LUCKY_LEAD if is_flattered and not above.runs else rules.CLEARLY_BETTER
            if (is_tried or is_unfitted) and self._lead(shorter, longer, owed) > bar:
                return run, ended
            if is_tried:
                break
            run, tried = run.grown(tried), 0
        return run, None

    def _lead(self, shorter: Telescope, longer: Telescope, owed: float = 0) -> float:
        """How many times smaller its squared error is forecast to be."""
        weights, more = self._weights(longer), self._foreseen()
        theirs = longer.curves(weights).reach(more - owed)
        return float(np.divide(theirs, shorter.curves(weights).reach(more)))

    def _to_the_goals(self, telescope: Telescope, builder: Builder) -> Iterator[Outcome]:
        ledger, budget = self._ledger, self._budget
        for share in _FIRST_SHARES:
            yield self._outcome(telescope, builder, Stop.CUT_SHORT)
            more = min(self._wanted(telescope), share * ledger.left())
            telescope = self._grown(telescope, more, builder, may_end=False)
            telescope = self._shortened(telescope, builder)
        telescope = self._with_rare_jump(telescope, builder)
        while True:
            telescope, stop = yield from self._to_the_goal(telescope, builder)
            yield (outcome := self._outcome(telescope, builder, stop))
            if not budget.take_next_goal():
                break
        if budget.reserve:
            yield replace(outcome, facts=with_drift(outcome.facts, ledger.evaluator))

    def _to_the_goal(
        self, telescope: Telescope, builder: Builder
    ) -> Generator[Outcome, None, tuple[Telescope, Stop]]:
        """Rounds until the goal is met or only the scouts' share is left; the scouts; the rest."""
        ledger, is_scouted = self._ledger, False
        kept_back = min(_SCOUTS_SHARE * (self._budget.goal.n or 0), _MOST_SCOUTS)
        while True:
            yield self._outcome(telescope, builder, Stop.CUT_SHORT)
            before, room = ledger.spent, ledger.left() - (0 if is_scouted else kept_back)
            if (more := min(self._wanted(telescope), room)) > 0:
                telescope = self._grown(telescope, more, builder)
                if not is_scouted and any(run.has_blown_up for run in telescope.runs):
                    telescope = self._shortened(telescope, builder)
            if ledger.spent > before and more < room:
                continue
            if is_scouted:
                return telescope, Stop.BUDGET if self._wanted(telescope) else Stop.TOLERANCE
            telescope, is_scouted = self._scouted(telescope), True

    @property
    def _has_thresholds(self) -> bool:
        kinds = Probability | Quantile | Shortfall
        parser = self._facts.systems[0].probed.model.parser
        return parser.has_threshold or any(isinstance(t, kinds) for t in self._problem.target or ())

    def _foreseen(self) -> float:
        """The cost that the run is expected to have yet."""
        left = min(self._ledger.left(), self._facts.horizon)
        if not self._budget.goal.has_tolerance:
            return left
        return min(left, max(_FORESEEN * self._facts.plain_evaluations(), 4 * USUAL_ROWS))

    def _chosen(self, pilot: JointPilot, budget: float) -> Places:
        def error(places: Places) -> float:
            curves = pilot.curves(places, has_thresholds=self._has_thresholds)
            return curves.reach(curves.once_begun(budget))

        chain = pilot.best_chain(budget, has_thresholds=self._has_thresholds)
        self._verdicts.judge(pilot, chain, error)
        return chain

    def _builder(self, pilot: JointPilot, chain: Places, budget: float) -> Builder:
        outputs = None
        if self._has_thresholds:
            share, omits = budget * (len(chain) > 1), self._problem.on_failure == OMIT
            outputs = SuggestedOutputs.suggested(pilot, chain[-1], share, omits=omits)
        sample = outputs.sample if outputs else pilot.outputs[0]
        estimands: Estimands = estimands_in(sample, self._problem, self._facts)
        return Builder(pilot, self._facts, self._request, estimands, outputs)

    def _jump_among(self, rows: Batch, builder: Builder, last: int) -> Array | float:
        """It is sought with the cheapest version that follows the model, though that be dropped."""
        pilot = builder.pilot
        cheaper = range(last + 1, len(pilot.rungs))
        sides = unshared_jump(pilot, max(filter(pilot.follows, cheaper), default=last), rows)
        return 0.0 if sides is None else np.ptp(builder.estimands.columns(sides), axis=0)

    def _with_rare_jump(self, telescope: Telescope, builder: Builder) -> Telescope:
        """The last term's many rows reach past jumps that the pilot's few did not."""
        first, last = telescope.runs[0], telescope.runs[-1]
        if first is last or np.any(first.jump) or (kept := last.stage.kept()) is None:
            return telescope
        if not np.any(jump := self._jump_among(kept.batch, builder, last.places[0])):
            return telescope
        runs = [replace(run, jump=jump) for run in telescope.runs]
        return self._shortened(replace(telescope, runs=runs), builder)

    def _weights(self, telescope: Telescope) -> Array:
        """Every target counts alike; under a tolerance, by how far it is from that."""
        weights = np.nan_to_num(1 / telescope.squared_errors.sum(axis=0), posinf=0)
        if not self._budget.goal.has_tolerance:
            return np.asarray(weights)
        shortfalls = telescope.reading.shortfalls(self._budget.goal, np.ones(1)).clip(1e-3, 1e3)
        return np.asarray(weights * shortfalls**4)

    def _grown(
        self, telescope: Telescope, more: float, builder: Builder, *, may_end: bool = True
    ) -> Telescope:
        """If its rows refute a version, the full model's go on alone; or else this raises."""
        self._budget.expect(more)
        telescope = telescope.grown(more, self._weights(telescope), may_end=may_end)
        first, last = telescope.runs[0], telescope.runs[-1]
        refuted = self._own and first is not last and self._own.refuted_by(first.stage, last.stage)
        if not refuted:
            return telescope
        # Thresholds that a wrong `sample` has placed may serve no longer.
        if builder.outputs or (alone := builder.ended(first)) is None:
            raise refuted
        self._facts = self._facts.without(refuted)
        self._verdicts.drop_all(verdicts.REFUTED)
        return replace(telescope, runs=[alone])

    def _wanted(self, telescope: Telescope) -> float:
        """The cost of the next round: 0 if the tolerance is met, or is out of all reach."""
        goal, spent = self._budget.goal, self._ledger.spent
        if not goal.has_tolerance:
            return math.inf if goal.seconds is None else (_LEAST_GROWTH**3 - 1) * spent
        shortfall = telescope.reading.shortfalls(goal, np.ones(1)).max()
        is_endless = goal.n is None and goal.seconds is None and spent > self._facts.patience
        if shortfall <= 1 or (is_endless and shortfall > _MOST_GROWTH):
            return 0.0
        growth = _OVERSHOOT * min(shortfall, _MOST_GROWTH) ** (
            2 / max(run.rate for run in telescope.runs)
        )
        return float(np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH) - 1) * spent + USUAL_ROWS / 4

    def _scouted(self, telescope: Telescope) -> Telescope:
        """The full model's term gets those of the whole run, however few its own rows are."""
        first, *others = telescope.runs
        wanted = not self._request.follows_tree
        for run in others:
            run.scout(run.stage.evaluations * run.cost, wanted=wanted)
        first.scout(self._ledger.spent, wanted=wanted)
        return replace(telescope)  # whose readings are made anew

    def _shortened(self, telescope: Telescope, builder: Builder) -> Telescope:
        """Cut off the terms below a version that now does better without them."""
        for at in range(len(telescope.runs) - 1) if self._request.is_free else ():
            runs, more = list(telescope.runs), self._foreseen()
            # The last term is nearly the version, and so shows what a fit would make of that.
            curves = telescope.curves(self._weights(telescope))
            rows = runs[at].stage.rows + more / self._ledger.cost_of(runs[at].versions[:1])
            is_far = curves[-1:].at(np.array([rows])) > _WORTH_A_LOOK * curves.reach(more)
            # Not so if the next blows up: some of its values then lie just inside the fence.
            if not (is_unstable := runs[at + 1].has_blown_up) and is_far:
                continue
            runs[at] = runs[at].grown(max(runs[at].stage.rows, ROWS_FOR_A_FIT))
            telescope = replace(telescope, runs=runs)
            if ended := builder.ended(runs[at]):
                shorter = replace(telescope, runs=[*runs[:at], ended])
                if self._lead(shorter, telescope) > _LUCKY_LEAD:
                    if is_unstable:
                        self._verdicts.drop(runs[at + 1].versions[0], verdicts.BLOWS_UP)
                    return shorter
        return telescope

    def _alone(self, reason: str) -> Story:
        self._verdicts.drop_all(reason)
        return self._verdicts.story()

    def _outcome(self, telescope: Telescope, builder: Builder, stop: Stop) -> Outcome:
        top, pilot = telescope.runs[0], builder.pilot
        own = builder.facts_of(pilot.together, (0,), pilot.account)
        facts = replace(own, variables=self._facts.variables, refuted=self._facts.refuted)
        reading = telescope.reading
        self._history[self._budget.spent] = math.sqrt(reading.estimate.variance[0])
        story = replace(
            self._verdicts.story(telescope.runs), reading=reading, history=dict(self._history)
        )
        choice = replace(top.choice, why=Why.VERSIONS, forecasts=())
        return Outcome(facts, choice, stop, versions=story)
