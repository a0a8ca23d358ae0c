"""One call to the advisor, from the first probe to the last round."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from varred_core.choosing.entries import Entries, is_users_fault
from varred_core.choosing.planning import Recipe
from varred_core.choosing.race import Race, Verdict
from varred_core.choosing.tree import walk
from varred_core.errors import (
    ModelError,
    NotApplicable,
    OverBudget,
    PluginError,
    Refuted,
    UsageError,
)
from varred_core.probing.facts import Facts
from varred_core.problems.problem import Problem
from varred_core.problems.user_code import user_traceback
from varred_core.reporting.report import Walk
from varred_core.running.engine import Engine
from varred_core.running.plan import Plan, names_of
from varred_core.running.reading import SMALL_SAMPLE, Reading, refutation, unadjusted
from varred_core.running.runs import Run
from varred_core.running.sequences import start_run
from varred_core.running.stopping import Stop, StoppingRule, patience
from varred_core.techniques.registry import PLAIN, Registry
from varred_core.techniques.technique import Technique


@dataclass(frozen=True)
class Request:
    strategy: str
    use: Recipe | None
    strict: bool
    dry_run: bool


@dataclass
class Record:
    """What has happened so far. A report can be written from it at any moment."""

    tree: Walk | None = None
    race: Race | None = None
    verdict: Verdict | None = None
    run: Run | None = None
    reading: Reading | None = None
    """Set where the estimate does not come from `run` as it stands."""
    stop: Stop = Stop.CUT_SHORT
    history: list[tuple[int, float]] = field(default_factory=list)
    failures: dict[str, Exception] = field(default_factory=dict)
    too_small_for: str | None = None


class Consultation:
    def __init__(
        self, problems: Sequence[Problem], request: Request, registry: Registry, engine: Engine
    ) -> None:
        self.request, self.engine = request, engine
        self.record = Record()
        self.facts = Facts(problems, engine, strict=request.strict)
        self.entries = Entries(registry, self.record.failures.__setitem__)

    def conduct(self) -> None:
        self.facts.gather()
        while True:
            try:
                self._attempt()
                break
            except Refuted as refuted:
                if refuted.declaration in self._refuted():
                    raise
                spoilt, self.record.run = self.record.run, None
                self.facts.drop(refuted)
                if spoilt is not None and self._salvaged(spoilt):
                    break
            except _PlanFailed:
                pass
        self._walk()

    def _attempt(self) -> None:
        record = self.record
        self._walk()
        record.run, record.verdict, record.history = None, self._choose(), []
        if self.request.dry_run:
            return
        projected = min(record.verdict.evaluations, self.facts.limit)
        self.facts.plain.time_a_full_block(int(projected))
        if not self._ran(record.verdict) and record.verdict.plan.techniques:
            record.too_small_for = " + ".join(record.verdict.plan.names)
            record.verdict = Verdict(
                Plan(self.facts.integrand), "The budget is too small for more."
            )
            self._ran(record.verdict)
        if record.run is None:
            # With next to nothing left, the plain rows so far are the best sample that there is.
            self.facts.plain.grow(len(self.facts.plain) + min(self.engine.left(), 2**16), share=1)
            record.stop = Stop.BUDGET

    def _walk(self) -> None:
        facts = self.facts
        self.record.tree = walk(facts.variables, lambda: facts.monotonicity, self._refuted())

    def _choose(self) -> Verdict:
        race = self.record.race = Race(self.facts, self.entries)
        if self.request.use is not None:
            return self._walkover(race, self.request.use, "You chose this plan.")
        assert self.record.tree is not None
        pick, techniques = self.record.tree["pick"], self.entries.registry.techniques
        usable = pick in techniques and pick not in self.entries.banned
        reason = (
            "It is the tree's pick." if usable or pick == PLAIN else f"{pick} is not available."
        )
        incumbent = self._walkover(race, (techniques[pick],) if usable else (), reason)
        return race.run(incumbent) if self.request.strategy == "measured" else incumbent

    def _walkover(self, race: Race, recipe: Recipe, reason: str) -> Verdict:
        """Build the plan, or as much of it as can be had."""
        racing = self.request.use is None and self.request.strategy == "measured"
        try:
            return race.walkover(recipe, reason, racing=racing, forecast=self.request.dry_run)
        except NotApplicable as obstacle:
            culprit = race.planner.first_unbuilt(recipe)
            self.entries.obstacles[culprit.name] = str(obstacle)
            reason = f"{culprit.name} does not apply: {obstacle}."
            if isinstance(obstacle, OverBudget):
                self.record.too_small_for = None if racing else culprit.name
            elif (
                self.request.use is not None
                and not self.facts.refuted
                and self.engine.left() > SMALL_SAMPLE
            ):
                raise UsageError(reason) from None
        except (Refuted, UsageError):
            raise
        except Exception as error:
            culprit = self._blame(recipe, error)
            reason = f"{culprit.name} failed in its pilot."
        return self._walkover(race, tuple(each for each in recipe if each is not culprit), reason)

    def _ran(self, verdict: Verdict) -> bool:
        """Run the plan to the goal; false if there is no room for it."""
        record, plan = self.record, verdict.plan
        least = max(SMALL_SAMPLE * plan.integrand.evaluations, len(self.facts.plain) // 2)
        if self.engine.grant(least) < least:
            return False
        run = record.run = start_run(
            plan, self.engine, self.engine.stream("run"), self.facts.mean_checks()
        )
        rule = StoppingRule(run, self.facts.plain.units, patience(self.facts.vectorized))

        def inspect() -> None:
            assert rule.reading is not None
            record.history.append((run.evaluations, rule.reading.targets[0].stderr))
            while refuted := refutation(run, self._refuted()):
                if refuted.declaration in plan.rests_on:
                    raise refuted
                self.facts.drop(refuted)

        try:
            projected = min(verdict.evaluations, self.facts.ceiling) / plan.integrand.evaluations
            record.stop = rule.follow(projected, verdict.pace, inspect)
            record.reading = rule.reading
        except Refuted:
            raise
        except Exception as error:
            self._blame(plan.techniques, error)
            record.run = None
            raise _PlanFailed from None
        record.run = run if run.rows else None
        return run.rows > 0

    def _blame(self, recipe: Recipe, error: Exception) -> Technique:
        """Ban the technique at fault, or raise the error if the run cannot go on without it."""
        if not recipe or is_users_fault(error, recipe) or isinstance(error, UsageError):
            raise error
        if self.request.use is not None:
            if isinstance(error, ModelError):
                raise error
            plan = " + ".join(names_of(recipe))
            raise PluginError(f"The plan {plan} failed:\n{user_traceback(error)}") from None
        tilting = [each for each in recipe if each.tilts and isinstance(error, ModelError)]
        culprit = (tilting or recipe)[-1]
        self.entries.ban(culprit, error)
        return culprit

    def _salvaged(self, run: Run) -> bool:
        """After a refutation late in the budget, the model's own outputs beat starting again."""
        if not run.rows or self.engine.grant(run.evaluations) >= run.evaluations:
            return False
        self.record.reading, self.record.stop = unadjusted(run), Stop.BUDGET
        if self.record.reading is None:
            return False
        kept = tuple(each for each in run.plan.techniques if each.name not in run.plan.resting)
        reason = "The plan rested on a refuted declaration, so the model's own outputs are used."
        self.record.run, self.record.verdict = run, Verdict(Plan(run.plan.integrand, kept), reason)
        return True

    def _refuted(self) -> list[str]:
        return [each.declaration for each in self.facts.refuted]


class _PlanFailed(Exception):
    """The chosen plan broke in the main run, and has been banned."""
