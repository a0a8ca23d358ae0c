"""The rule that drops scenarios, and that says when the pick is good enough.

A scenario is dropped when it surely breaks a requirement; or when a surely feasible one leads it,
and is surely less than the indifference worse than it. The run ends when one is left, or none.
Kim and Nelson (2001); for requirements, Andradóttir and Kim (2010). `chances` says what is sure.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from varred_core.decisions.chances import Chances
from varred_core.decisions.look import Look, Span
from varred_core.decisions.question import Question, Requirement
from varred_core.evaluation.goal import Goal
from varred_core.statistics.target import TargetReading

_ROWS_TO_BELIEVE_A_CONSTANT = 128  # an event that they all miss has a chance under 3%
_ROWS_TO_MEET_A_TOLERANCE = 64  # fewer say too little about their own variance


@dataclass
class Standing:
    """What is known of one scenario, as of the last look that it was in."""

    figures: dict[str, TargetReading] = field(default_factory=dict)
    reference: int | None = None
    behind: Span = field(default_factory=Span)
    """How much worse it is than that reference."""
    claims: float = 1.0
    """What it counts for, when the chance of a wrong answer is shared out."""
    met: frozenset[Requirement] = frozenset()
    broken: Requirement | None = None
    heavy_tails: tuple[str, ...] = ()


class Selection:
    def __init__(self, count: int, question: Question, targets: Sequence[str], goal: Goal) -> None:
        self.question, self._targets, self.goal = question, targets, goal
        self.standings = [Standing() for _ in range(count)]
        self.alive = list(range(count))
        self.reference, self._first_rows = 0, 0
        self.is_decided = False

    @property
    def needed(self) -> list[int]:
        """The scenarios that the next look must have. A reference that is out stays until it
        has been measured against its successor, since earlier ones were measured against it."""
        is_kept = self.question.objective is not None and self.reference not in self.alive
        return [self.reference] * is_kept + self.alive

    def chances(self, rows: int) -> Chances:
        """Those of the coming look, at so many rows."""
        required = len(self.question.requirements)
        claims = max(len(self.standings) + required - (not required), 1)
        self._first_rows = self._first_rows or rows
        growth = rows / self._first_rows
        return Chances(1 - self.goal.confidence, claims, growth, self.question.indifference)

    def leader(self, look: Look) -> int:
        """The best of those that are surely feasible; or else, of those that seem to be."""
        if self.question.objective is None:
            return look.reference
        return min(self.alive, key=lambda at: (self._doubt(look, at), self._gap(look, at)[0]))

    def take(self, look: Look) -> None:
        """Note what the look shows, and drop the scenarios that it settles."""
        noted = self.needed
        self.reference = look.reference
        for at in noted:
            self._note(look, at)
        if self.question.objective is None:
            self.alive = [at for at in self.alive if not self._is_precise(look, at)]
            self.is_decided = not self.alive
            return
        self._compare(look, noted)
        self.alive = [at for at in self.alive if not self.standings[at].broken]
        self.is_decided = not self.alive
        if self.reference in self.alive and self.is_feasible(self.reference):
            self.alive = [at for at in self.alive if not self._is_outdone(at)]
            is_precise = not self.goal.has_tolerance or self._is_precise(look, self.reference)
            self.is_decided = len(self.alive) == 1 and is_precise

    def is_feasible(self, scenario: int) -> bool:
        return self.standings[scenario].met.issuperset(self.question.requirements)

    def behind(self, scenario: int) -> Span:
        """How much worse it is than the last reference, by way of any earlier ones."""
        total = Span()
        while scenario != self.reference:
            standing = self.standings[scenario]
            assert standing.reference is not None
            total, scenario = total + standing.behind, standing.reference
        return total

    def pick(self) -> int | None:
        if self.question.objective is None or not self.alive:
            return None
        if self.is_decided:
            return self.reference
        seem = [at for at in self.alive if self._seems_feasible(self.standings[at].figures)]
        sure = [at for at in self.alive if self.is_feasible(at)]
        return min(sure or seem, key=lambda at: self.behind(at).value, default=None)

    def _note(self, look: Look, at: int) -> None:
        standing = self.standings[at]
        standing.figures = {name: look.figure(at, name) for name in self._targets}
        standing.heavy_tails = tuple(n for n in self._targets if look.has_heavy_tail(at, n))
        standing.met, standing.broken = self._verdicts(look, at)

    def _compare(self, look: Look, noted: Sequence[int]) -> None:
        """Each with the reference. One that may be infeasible counts in full, for that claim."""
        rivals = {at: self.standings[at] for at in noted if at != look.reference}
        for at, standing in rivals.items():
            is_sure = self.is_feasible(at)
            standing.claims = look.chances.as_rival(*self._gap(look, at)) if is_sure else 1.0
        self.standings[look.reference].claims = len(self.question.requirements)
        claims = sum(standing.claims for standing in self.standings)
        for at, standing in rivals.items():
            found = look.difference(at, self._targets[0], claims - standing.claims)
            standing.behind = _believed(*found, look.rows).times(self.question.sign)
            standing.reference = look.reference

    def _is_outdone(self, at: int) -> bool:
        behind = self.standings[at].behind
        is_near_enough = behind.low > -(self.question.indifference or 0.0)
        return at != self.reference and behind.value >= 0 and is_near_enough

    def _gap(self, look: Look, at: int) -> tuple[float, float]:
        value, stderr = (0.0, 0.0) if at == look.reference else look.gap(at, self._targets[0])
        return self.question.sign * value, stderr

    def _verdicts(self, look: Look, at: int) -> tuple[frozenset[Requirement], Requirement | None]:
        """The requirements that it surely meets, and one that it surely breaks."""
        met, broken = set(self.standings[at].met), self.standings[at].broken
        for requirement in self.question.requirements:
            if requirement in met:
                continue
            reading = look.figure(at, requirement.name, strict=True)
            span = _believed(reading, reading.events == 0 and not reading.binary, look.rows)
            excess = (span + Span(*[-requirement.limit] * 3)).times(requirement.sign)
            # A constant that is on its limit has an interval as wide as its rounding.
            if excess.high <= (2 * reading.rounding if reading.events == 0 else 0):
                met.add(requirement)
            elif excess.low > 0:
                broken = broken or requirement
        return frozenset(met), broken

    def _doubt(self, look: Look, at: int) -> int:
        """From 0 for surely feasible, by way of seemingly so and seemingly not, to 3."""
        met, broken = self._verdicts(look, at)
        if broken or met.issuperset(self.question.requirements):
            return 3 if broken else 0
        figures = {each.name: look.figure(at, each.name) for each in self.question.requirements}
        return 1 if self._seems_feasible(figures) else 2

    def _seems_feasible(self, figures: dict[str, TargetReading]) -> bool:
        return all(
            each.sign * (figures[each.name].value - each.limit) <= 0
            for each in self.question.requirements
        )

    def _is_precise(self, look: Look, at: int) -> bool:
        figures = self.standings[at].figures.values()
        tolerances = self.goal.tolerance(np.array([each.value for each in figures]), np.ones(1))
        return (
            self.goal.has_tolerance
            and look.rows >= _ROWS_TO_MEET_A_TOLERANCE
            and all(
                each.half_width <= tolerance
                and (each.events != 0 or look.rows >= _ROWS_TO_BELIEVE_A_CONSTANT)
                for each, tolerance in zip(figures, tolerances, strict=True)
            )
        )


def _believed(reading: TargetReading, is_constant: bool, rows: int) -> Span:
    """A few rows that all agree may only have missed the event that matters."""
    is_unknown = math.isnan(sum(reading.interval)) or rows < 2
    if is_unknown or (is_constant and rows < _ROWS_TO_BELIEVE_A_CONSTANT):
        return Span(reading.value, -math.inf, math.inf)
    return Span.of(reading)
