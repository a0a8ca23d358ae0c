"""The terms of a chosen chain: set up, grown toward the best split of the budget, and summed."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimands import Estimands
from varred_core.models.integrand import Batch
from varred_core.probing.facts import Facts, Located, Monotonicity
from varred_core.probing.survey import Survey
from varred_core.scheduling.choice import Choice, Why, choices
from varred_core.scheduling.learning import Learner
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.scheduling.versions.accounts import Account
from varred_core.scheduling.versions.allocation import Curves
from varred_core.scheduling.versions.pilot import JointPilot, begun
from varred_core.scheduling.versions.term import Term, Together
from varred_core.scheduling.versions.term_run import TermRun
from varred_core.scheduling.versions.thresholds import SuggestedOutputs
from varred_core.scheduling.versions.total import SumOfTerms
from varred_core.statistics.intervals import dof_of_sum
from varred_core.statistics.target import TargetReading
from varred_core.techniques.technique import Adjustment

Places = tuple[int, ...]

_NEGLIGIBLE = 0.01  # of the squared error
_UNASKED = Monotonicity(None, "not probed where there are cheaper versions")


@dataclass(frozen=True)
class Builder:
    """Makes the terms of one pilot's rungs, which it knows by their places."""

    pilot: JointPilot
    facts: Facts
    request: Request
    estimands: Estimands
    outputs: SuggestedOutputs | None

    def fresh(self, places: Places, rows: float) -> TermRun:
        """A term on rows of its own, whose plan is chosen for a run of so many.

        A difference is mostly roughness and spikes, on which a race spends much and gains little.
        A declared `sample` must not be tilted, for its rows go on testing its law.
        """
        numbers, first = self.pilot.numbers(places), min(2 * self.pilot.stage.rows, rows)
        account = Account(self.pilot.account.ledger, numbers, f"term {numbers}")
        account.allow(rows)
        facts = self.facts_of(Together([self.pilot.rungs[at] for at in places]), places, account)
        if (len(places) > 1 or self.pilot.together.rests_on) and self.request.is_free:
            choice = self._unraced(begun(facts, self.request, first))
        else:
            *_, choice = choices(facts, self.request, {}, account.evaluator)
        return self._run(account, facts, choice, places).grown(first)

    def continued(self, places: Places) -> TermRun:
        """A term that goes on from the pilot's rows."""
        pilot = self.pilot
        together = cast(Together, pilot.together.among(places))
        return self._restated(pilot.stage, pilot.account, together, places, self._piloted(places))

    def ended(self, run: TermRun) -> TermRun | None:
        """A difference's finer version by itself, on the same rows, if those are all at hand."""
        if (kept := run.stage.kept()) is None or not run.stage.is_whole:
            return None
        together = cast(Together, cast(Term, run.facts.integrand).inner.among([0]))
        alone = self._restated(run.stage, run.account, together, run.places[:1], kept.batch)
        return replace(alone, jump=run.jump)

    def rematched(self, run: TermRun) -> tuple["Builder", TermRun]:
        """The first difference's rows give a better slope than the pilot's, if it has one."""
        if (kept := run.stage.kept()) is None or not run.stage.is_whole:
            return self, run
        builder = replace(self, pilot=self.pilot.rematched(run.places[1], kept.batch))
        if np.array_equal(builder.pilot.lines[:, 1], self.pilot.lines[:, 1]):
            return self, run
        together = cast(Term, run.facts.integrand).inner
        again = builder._restated(run.stage, run.account, together, run.places, kept.batch)
        return builder, replace(again, jump=run.jump)

    def _restated(
        self, stage: Stage, account: Account, together: Together, places: Places, rows: Batch
    ) -> TermRun:
        facts = self.facts_of(together, places, account)
        term, rows = cast(Term, facts.integrand), replace(rows, totals=None)  # of more versions
        plan = replace(stage.plan.unfitted, integrand=term, rests_on=together.rests_on)
        stage = stage.restated(plan, lambda _: term.of(rows))
        stage.history.clear()
        return self._run(account, facts, self._unraced(stage), places).grown(stage.rows)

    def _unraced(self, stage: Stage) -> Choice:
        adjustments = cast(list[Adjustment], self.request.registry.in_role(Adjustment))
        return Choice(stage, Why.UNRIVALLED, Learner(stage.evaluator, adjustments))

    def facts_of(self, together: Together, places: Places, account: Account) -> Facts:
        lines, fence = self.pilot.lines[list(places)], self.pilot.fence
        term = Term(together, lines, self.estimands, fence, has_full=places[0] == 0)
        batch = replace(term.of(self._piloted(places)), points=None, draws=(), totals=None)
        survey = Survey(term, account.evaluator, batch)
        survey.units, survey.offsets = self.estimands.linearization()
        plain = Survey(together, account.evaluator, Batch(self.pilot.outputs[0]))
        plain.units = self.estimands.units
        located = Located(self.estimands, plain)
        return Facts(self.facts.systems, survey, monotonicity=_UNASKED, located=located)

    def _piloted(self, places: Places) -> Batch:
        batch = self.pilot.batch
        assert batch.own is not None
        failures = None if batch.failures is None else batch.failures[:, places]
        return replace(batch, own=batch.own[:, places], failures=failures)

    def _run(self, account: Account, facts: Facts, choice: Choice, places: Places) -> TermRun:
        run = TermRun(places, self.pilot.numbers(places), account, facts, choice)
        if self.outputs is None or not run.is_difference:
            return run
        return replace(run, straddles=self.outputs.variances(places[0], places[1], self.estimands))


def terms_of(chain: Places) -> list[Places]:
    return [*itertools.pairwise(chain), chain[-1:]]


@dataclass(frozen=True)
class Telescope:
    """Its terms as they stand. Growing them gives another."""

    runs: list[TermRun]
    estimands: Estimands
    sequential: bool

    @cached_property
    def reading(self) -> Reading:
        readings, parts = zip(*self._read, strict=True)
        return SumOfTerms.of_terms(list(readings), list(parts)).of(self.estimands)

    @cached_property
    def squared_errors(self) -> Array:
        """(terms, targets)"""
        leads = self.runs[0].facts.leads
        widths = np.ptp([[columns[at].interval for at in leads] for _, columns in self._read], 2)
        return np.asarray(np.nan_to_num((widths / 2) ** 2, nan=1.0, posinf=1.0))

    def on(self, *runs: TermRun) -> "Telescope":
        """With these terms below its own."""
        return replace(self, runs=[*self.runs, *runs])

    def curves(self, weights: Array) -> Curves:
        """Of the targets' squared errors, under these weights."""
        figures = [
            (run.stage.rows, run.rate, run.cost * run.stage.plan.integrand.evaluations)
            for run in self.runs
        ]
        rows, rates, costs = np.transpose(figures)
        return Curves(rows, self.squared_errors @ weights, rates, costs)

    def grown(self, more: float, weights: Array, *, may_end: bool) -> "Telescope":
        """By so much cost. The dearest term goes first, and the others share what it leaves.

        On the way to a later round, each term only takes the doublings that it is due.
        """
        runs, curves = list(self.runs), self.curves(weights)
        ledger = runs[0].account.ledger
        end = ledger.spent + more
        # A version that is nearly free must not run on once it no longer matters.
        shares = curves.squared_errors / (_NEGLIGIBLE * curves.reach(more))
        enough = curves.rows * np.nan_to_num(shares, nan=np.inf) ** (1 / curves.rates)
        for at, (run, due) in enumerate(zip(self.runs, curves.best_rows(more), strict=True)):
            rows = min(curves[at:].best_rows(end - ledger.spent)[0] if may_end else due, enough[at])
            runs[at] = run.grown(rows if may_end else run.doubled_toward(rows))
        return replace(self, runs=runs)

    @cached_property
    def _read(self) -> list[tuple[Reading, list[TargetReading]]]:
        readings = [
            replace(Reading.of_stage(run.stage), sequential=self.sequential) for run in self.runs
        ]
        dof = dof_of_sum([reading.estimate for reading in readings])
        terms = zip(self.runs, readings, [*self.runs[1:], None], strict=True)
        return [(own, run.columns(own, dof, below)) for run, own, below in terms]
