"""Build plans: let each technique learn in turn, within a budget, from a pilot."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import NotApplicable, OverBudget, PluginError, UsageError
from varred_core.laws.points import Points
from varred_core.probing.facts import Facts
from varred_core.running.engine import generator
from varred_core.running.plan import Plan, names_of
from varred_core.sampling.integrand import Batch, Integrand
from varred_core.techniques.parts import Estimator, Sampler, SequenceSampler
from varred_core.techniques.technique import Adjustment, Design, Learnt, Reformulation, Technique

Recipe = tuple[Technique, ...]
_MOST_PILOT_VALUES = 2**22


def recipe_of(techniques: Iterable[Technique]) -> Recipe:
    """The techniques in the order that they apply."""
    given, roles = list(techniques), (Reformulation, Design, Adjustment)
    if len({each.name for each in given}) < len(given):
        raise UsageError("A plan takes each technique once.")
    for role in roles[1:]:
        if len(rivals := [each.name for each in given if isinstance(each, role)]) > 1:
            kind = role.__name__.lower()
            raise UsageError(f"A plan has one {kind}, but got {' and '.join(rivals)}. Choose one.")
    ordered = sorted(given, key=lambda each: (each.order, each.name))
    return tuple(each for role in roles for each in ordered if isinstance(each, role))


class Planner:
    def __init__(self, facts: Facts) -> None:
        self.facts = facts
        self._plans: dict[tuple[str, ...], Plan] = {("plain",): Plan(facts.integrand)}
        self._samples: dict[Integrand, tuple[Points, Batch]] = {}

    def build(self, recipe: Recipe, run_size: float, budget: float, *, forced: bool) -> Plan:
        """`run_size` and `budget` are in evaluations. What was learnt for a prefix is reused."""
        key = tuple(names_of(recipe))
        if key not in self._plans:
            engine = self.facts.engine
            before = engine.spent
            # Designs and adjustments learn little, but must be left something.
            rival = isinstance(recipe[-1], Reformulation)
            base = self.build(
                recipe[:-1], run_size, budget * (0.7 if rival else 0.9), forced=forced
            )
            deadline = engine.spent + engine.grant_pilot(max(budget - (engine.spent - before), 0))
            pilot = _Pilot(self, base, " ".join(key), run_size, deadline, forced)
            self._plans[key] = self._extended(base, recipe[-1], pilot)
        return self._plans[key]

    def first_unbuilt(self, recipe: Recipe) -> Technique:
        """The technique at which building the recipe stopped."""
        names = tuple(names_of(recipe))
        return next(
            (each for at, each in enumerate(recipe) if names[: at + 1] not in self._plans),
            recipe[-1],
        )

    def _extended(self, base: Plan, technique: Technique, pilot: "_Pilot") -> Plan:
        if isinstance(technique, Design) and not base.integrand.dimension and not pilot.variables:
            raise NotApplicable("the model makes no draws that a design could choose")
        result: Any = technique.learn(pilot)
        learnt = result if isinstance(result, Learnt) else Learnt(result)
        plan = replace(
            base,
            techniques=(*base.techniques, technique),
            exhibits=base.exhibits
            + (((technique.name, learnt.exhibit),) if learnt.exhibit else ()),
            rests_on=base.rests_on + learnt.rests_on,
            resting=base.resting + ((technique.name,) if learnt.rests_on else ()),
            timed=base.timed + ((technique.name,) if pilot.timed else ()),
        )
        part = learnt.part
        if isinstance(technique, Reformulation) and isinstance(part, Integrand):
            return replace(plan, integrand=part)
        if isinstance(technique, Design) and isinstance(part, Sampler | SequenceSampler):
            return replace(
                plan, sampler=part, integrand=getattr(part, "integrand", None) or base.integrand
            )
        if isinstance(technique, Adjustment) and isinstance(part, Estimator):
            if part.probabilities is not None and base.sampler is not None:
                raise NotApplicable("it needs independent rows, so it cannot follow a design")
            return replace(plan, estimator=part)
        raise PluginError(f"learn() returned a {type(part).__name__}, which does not fit its role.")


class _Pilot:
    """The core's side of the `Pilot` protocol."""

    def __init__(
        self,
        planner: Planner,
        base: Plan,
        purpose: str,
        run_size: float,
        deadline: int,
        forced: bool,
    ) -> None:
        facts = planner.facts
        self._engine, self._samples, self._deadline = facts.engine, planner._samples, deadline
        self.integrand, self.sampler = base.integrand, base.sampler
        self.variables, self.hints, self.survey = facts.variables, facts.hints, facts.plain.batch
        self._seed = facts.engine.stream(f"learn {purpose}")
        self.run_size = int(min(run_size, facts.limit, 2**40)) // base.integrand.evaluations
        self.forced, self.reformulated = forced, base.integrand is not facts.integrand
        self.refuted = tuple(each.declaration for each in facts.refuted)
        self.timed = False

    @cached_property
    def rng(self) -> np.random.Generator:
        return generator(self._seed)

    @property
    def budget(self) -> int:
        return max(self._deadline - self._engine.spent, 0) // self.integrand.evaluations

    def evaluate(self, points: Points, integrand: Integrand | None = None) -> Batch:
        integrand = integrand or self.integrand
        self._require(len(points) * integrand.evaluations)
        return self._engine.evaluate(integrand, points)

    def evaluate_pair(self, first: Points, second: Points) -> tuple[Batch, Batch]:
        self._require((len(first) + len(second)) * self.integrand.evaluations)
        seed = self._engine.stream("pair")
        before, after = (
            self._engine.evaluate(self.integrand, each, seed) for each in (first, second)
        )
        return before, after

    def sample(self, rows: int) -> tuple[Points, Batch]:
        dimension, held = self.integrand.dimension, self._samples.get(self.integrand)
        count = len(held[0]) if held else 0
        more = min(min(rows, _MOST_PILOT_VALUES // max(dimension, 1)) - count, self.budget)
        if held is None or more > count // 4:
            points = Points.random(self.rng, max(more, 4), dimension)
            batch = self.evaluate(points)
            if held:
                points = Points(np.concatenate([held[0].uniforms, points.uniforms]))
                batch = Batch.join([held[1], batch])
            held = self._samples[self.integrand] = points, batch
        return held

    def relative_costs(self, counted: Array, measure: Callable[[], Array]) -> Array:
        measured = measure()  # also in a replay, which must spend the same evaluations
        errors = np.log2(measured / counted)
        steps = (
            np.round(errors - errors.min())
            if np.ptp(errors) >= np.log2(3)
            else np.zeros(len(errors))
        )
        settled = [self._engine.clock.settle(0, lambda step=step: int(step)) for step in steps]  # type: ignore[misc]
        self.timed |= any(settled)
        return np.asarray(counted * 2.0 ** np.array(settled))

    def seconds_per_row(self, points: Points, integrand: Integrand | None = None) -> float:
        integrand = integrand or self.integrand
        self._require(len(points) * integrand.evaluations)
        rng, started = self._engine.rng("timing"), time.perf_counter()
        integrand.evaluate(points, rng)
        seconds = time.perf_counter() - started
        self._engine.charge(len(points) * integrand.evaluations)
        return seconds / len(points)

    def _require(self, evaluations: int) -> None:
        if evaluations > max(self._deadline - self._engine.spent, 0):
            raise OverBudget("its pilot needs more evaluations than the run can spare")
