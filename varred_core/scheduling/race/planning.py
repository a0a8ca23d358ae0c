"""Build plans: let each technique learn in turn, within a budget, from a pilot."""

from dataclasses import replace
from typing import Any

from varred_core.errors import NotApplicable, OverBudget, PluginError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.integrand import Integrand
from varred_core.probing.facts import Facts
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.pilot import Allowance, BudgetedPilot, Sample
from varred_core.scheduling.stages.plan import Folds, Plan, Recipe
from varred_core.scheduling.stages.stage import Stage
from varred_core.techniques.parts import Estimator, Sampler, SequenceSampler
from varred_core.techniques.technique import Adjustment, Design, Learnt, Reformulation, Technique
from varred_core.techniques.toolkit.controls import Control

# What the earlier techniques of a plan may take: a reformulation learns much, the others little.
_BEFORE_A_REFORMULATION, _BEFORE_OTHERS = 0.7, 0.9
_NO_DRAWS = "the model makes no draws that a design could choose"


class Planner:
    """Remembers what it has built and sampled, so that plans share their common parts."""

    def __init__(self, facts: Facts, evaluator: Evaluator) -> None:
        self.facts, self.evaluator = facts, evaluator
        self._plans: dict[tuple[str, ...], Plan] = {(): Plan(facts.integrand)}
        self._samples: dict[Integrand, Sample | None] = {}

    def build(self, recipe: Recipe, allowance: Allowance) -> Plan:
        if (key := _key(recipe)) not in self._plans:
            technique, before = recipe[-1], self.evaluator.budget.spent
            learns_much = isinstance(technique, Reformulation)
            share = _BEFORE_A_REFORMULATION if learns_much else _BEFORE_OTHERS
            base = self.build(recipe[:-1], replace(allowance, budget=allowance.budget * share))
            rest = max(allowance.budget - (self.evaluator.budget.spent - before), 0)
            granted = replace(allowance, budget=self.evaluator.budget.grant(rest, rules.RACE_ENDS))
            held = self._samples.get(base.integrand)
            pilot = BudgetedPilot(self.facts, self.evaluator, base, technique.name, granted, held)
            try:
                self._plans[key] = extended(base, technique, pilot)
            finally:
                self._samples[base.integrand] = pilot.held
        return self._plans[key]

    def share_rows_of(self, stage: Stage) -> None:
        """Let techniques learn from the rows of a run of the unreformulated problem."""
        kept, is_unreformulated = stage.kept(), stage.plan.integrand is self.facts.integrand
        if is_unreformulated and kept is not None and kept.batch.points is not None:
            self._samples[stage.plan.integrand] = kept.batch.points, kept.batch

    def first_unbuilt(self, recipe: Recipe) -> Technique:
        """The technique at which building the recipe stopped; the last, if it did not."""
        starts = (recipe[:length] for length in range(1, len(recipe)))
        return next((start for start in starts if _key(start) not in self._plans), recipe)[-1]


def extended(base: Plan, technique: Technique, pilot: BudgetedPilot) -> Plan:
    if isinstance(technique, Design) and not base.integrand.dimension and not pilot.variables:
        raise NotApplicable(_NO_DRAWS)
    result: Any = technique.learn(pilot)
    learnt = result if isinstance(result, Learnt) else Learnt(result)
    plan, part = base.crediting(technique, learnt), learnt.part
    if pilot.timed:
        plan = replace(plan, timed=(*plan.timed, technique.name))
    if isinstance(technique, Reformulation) and isinstance(part, Integrand):
        return replace(plan, integrand=part)
    if isinstance(technique, Design) and isinstance(part, Sampler | SequenceSampler):
        integrand = getattr(part, "integrand", None) or base.integrand
        if not integrand.dimension:
            raise NotApplicable(_NO_DRAWS)
        return replace(plan, sampler=part, integrand=integrand)
    if isinstance(technique, Adjustment) and isinstance(part, Estimator):
        if part.probabilities is not None and base.sampler is not None:
            raise NotApplicable("it needs independent rows, so it cannot follow a design")
        folds = Folds((part,), base, pilot.forced) if isinstance(part, Control) else None
        return replace(plan, estimator=part, folds=folds)
    raise PluginError(f"learn() returned a {type(part).__name__}, which does not fit its role.")


def lacks_only_budget(technique: Technique, facts: Facts, evaluator: Evaluator, need: int) -> bool:
    """Whether it sees no other obstacle to a run of `need`, as far as it can tell with no rows."""
    # A checkpoint asks this at any moment, so it must leave the technique's own seeds alone.
    base, purpose = Plan(facts.integrand), f"{technique.name} on paper"
    pilot = BudgetedPilot(facts, evaluator, base, purpose, Allowance(need, 0, False))
    try:
        extended(base, technique, pilot)
    except Exception as obstacle:  # a fault would keep it out as well
        return isinstance(obstacle, OverBudget)
    return True


def _key(recipe: Recipe) -> tuple[str, ...]:
    return tuple(technique.name for technique in recipe)
