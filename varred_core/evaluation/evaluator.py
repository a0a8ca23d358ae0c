"""The resources of one call to `advise`: random streams, evaluations, time and workers."""

import itertools
import math
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from varred_core.evaluation.checkpoints.batches import restored, stored
from varred_core.evaluation.checkpoints.journal import Journal
from varred_core.evaluation.clock import Clock
from varred_core.evaluation.goal import Goal
from varred_core.evaluation.workers import Workers
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand, innermost

Progress = Callable[[int, float | None], None]
"""Told the evaluations so far, and how many are expected in all (None if that is unknown)."""

Seed = tuple[int, ...]

PILOT_SHARE = 0.25
"""The most of `n` or of `seconds` that may go to rows which do not count in the estimate."""
UNLIMITED = 2**62

_BLOCK_VALUES = 360_000  # enough to dwarf a block's fixed cost, and few enough to stay in cache
_LEAST_WIDTH = 4  # a row's temporaries take room even where it has one coordinate
# A wide model often loops over its columns, and is slow if those are short: (rows, most values).
_LONG_COLUMNS = (2048, 2**19), (256, 2**21)
_PYTHON_ROW, _ARRAY_VALUE = 1000.0, 40.0  # nominal nanoseconds: only Python code per row is slower
_MOST_PYTHON_ROWS = 1024
_PYTHON_BLOCKS, _FINE_BLOCKS = 16, 48
_LEAST_ARRAY_ROWS = 16
_TIME_IS_UP = 0.03  # of the time allowed: what is left is not worth another round
_SAFE_SHARE, _CAUTIOUS_SHARE = 0.9, 0.7  # of the time left: what surely fits; what to take if not
_WORTH_SAVING = 1e-5  # seconds a row: a faster pilot is sooner run again than read from a file
_NEAR_HORIZON = 2**16  # with more evaluations than this to spend, `seconds` changes no choice


def generator(seed: Seed) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=seed[1:]))


def block_rows(integrand: Integrand, total: int, shares: int = 1, *, fine: bool = False) -> int:
    """The rows in a block: a power of two that does not depend on the workers.

    `total` rows make at least `shares` blocks, for workers to divide. A model that runs row by row
    gains nothing from large blocks, so it gets more; `fine` ones, if a row may take minutes.
    """
    width = max(integrand.dimension, integrand.footprint, _LEAST_WIDTH)
    rows = max(_BLOCK_VALUES // width, *(min(most, room // width) for most, room in _LONG_COLUMNS))
    if innermost(integrand).cost > _PYTHON_ROW + _ARRAY_VALUE * width:
        rows = min(rows, _MOST_PYTHON_ROWS, total // (_FINE_BLOCKS if fine else _PYTHON_BLOCKS))
    elif shares > 1 or fine:
        rows = min(rows, max(total // max(shares, 2), _LEAST_ARRAY_ROWS))
    return floor_power_of_two(rows)


def floor_power_of_two(count: float) -> int:
    return 1 << (max(int(count), 1).bit_length() - 1)


class Engine:
    def __init__(
        self,
        goal: Goal,
        seed: int,
        clock: Clock,
        workers: Workers,
        progress: Progress | None,
        later_goals: Sequence[Goal] = (),
    ) -> None:
        """`later_goals` are those that a checkpoint was given after its first."""
        self.goal, self.seed, self.clock, self.workers = goal, seed, clock, workers
        self.journal = Journal()
        self._later_goals = list(later_goals)
        self.spent = 0
        self.reserve = 0
        """The evaluations that are kept back for a last check of the model."""
        self.expected: float | None = goal.n
        self._progress = progress
        self._fastest = self._first_call = math.inf
        self._set_up = 0.0  # the seconds that the first calls took, the workers' loading aside
        self._workers_started = workers.is_local
        self._time_spent = 0.0  # the largest share of `seconds` that is known to be used up
        self._uses: dict[str, itertools.count[int]] = {}

    @property
    def pace(self) -> float:
        """The least time that an evaluation has taken. For reports: decisions go by the clock."""
        return self._fastest

    def take_next_goal(self) -> bool:
        if not self._later_goals:
            return False
        self.goal, self._time_spent = self._later_goals.pop(0), 0.0
        return True

    def stream(self, purpose: str) -> Seed:
        """A seed that no other call gets, and that other purposes' calls do not shift."""
        use = next(self._uses.setdefault(purpose, itertools.count()))
        return self.seed, zlib.crc32(purpose.encode()), use

    def rng(self, purpose: str) -> np.random.Generator:
        return generator(self.stream(purpose))

    def charge(self, evaluations: int, seconds: float = 0.0) -> None:
        # A first call may compile or load something, so by itself it sets no pace.
        first, self.spent = not self.spent, self.spent + evaluations
        pace = seconds / evaluations if evaluations and seconds else math.inf
        if first:
            self._first_call = pace
            self._end_set_up()
        elif pace < math.inf:
            self._fastest = min(self._fastest, self._first_call, pace)
        self.journal.save_if_due()
        if self._progress is not None:
            self._progress(self.spent, self.expected)

    def left(self, share: float = 1.0) -> int:
        """The evaluations that remain of this share of `n`; none once its time is up."""
        if share <= self._time_spent:
            return 0
        if self.goal.n is None:
            return UNLIMITED
        return max(min(int(share * self.goal.n), self.goal.n - self.reserve) - self.spent, 0)

    def grant(self, wanted: float, share: float = 1.0, seconds_each: float | None = None) -> int:
        """As many of the wanted evaluations as fit within this share of `n` and of `seconds`."""
        counted = int(min(wanted, self.left(share)))

        def timed() -> int:
            pace = seconds_each or self._fastest
            if self.goal.seconds is None or math.isinf(pace):
                return counted
            set_up = self._set_up + self.workers.loading
            allowed = share * (self.goal.seconds - set_up)
            remaining = set_up + allowed - self.clock.elapsed - self.reserve * pace
            if remaining < _TIME_IS_UP * abs(allowed):
                return 0
            if counted * pace < _SAFE_SHARE * remaining:
                return counted
            # Short of time, take only part of it: the pace will be better known after that.
            return min(counted, math.ceil(_CAUTIOUS_SHARE * remaining / pace - 0.5))

        granted = self.clock.settle(counted, timed)
        if counted and not granted:
            self._time_spent = max(self._time_spent, share)
        return granted

    def grant_pilot(self, wanted: float) -> int:
        return self.grant(wanted, PILOT_SHARE)

    def is_slower_than(self, seconds: float) -> bool:
        """Whether every evaluation so far has taken longer."""
        return bool(self.clock.settle(0, lambda: int(seconds < self._fastest < math.inf)))

    def horizon(self, needed: float) -> float:
        """Roughly how many evaluations `seconds` allows, where that is few enough to matter."""

        def timed() -> int:
            if self.goal.seconds is None:
                return 0
            affordable = self.goal.seconds / self._fastest
            open_ended = not self.goal.has_tolerance and self.goal.n is None
            return (
                floor_power_of_two(affordable)
                if open_ended or affordable < min(needed, _NEAR_HORIZON)
                else 0
            )

        return self.clock.settle(0, timed) or math.inf

    def evaluate(self, integrand: Integrand, points: Points, seed: Seed | None = None) -> Batch:
        """Evaluate for a pilot. The same seed gives the same draws beyond the points."""
        rows = block_rows(integrand, len(points))
        parts = [points[start : start + rows] for start in range(0, len(points), rows)]
        return self._gather(integrand, list(parts), seed or self.stream("pilot"))[0]

    def sample(self, integrand: Integrand, count: int) -> tuple[Batch, float]:
        """Independent rows for a pilot, and the seconds that one of them took."""
        rows = block_rows(integrand, count)
        parts: list[Points | int] = [min(rows, count - start) for start in range(0, count, rows)]
        return self._gather(integrand, parts, self.stream("survey"))

    def _gather(
        self, integrand: Integrand, parts: list[Points | int], seed: Seed
    ) -> tuple[Batch, float]:
        tasks = [(part, (*seed, number)) for number, part in enumerate(parts)]
        call = next(self._uses.setdefault(f"rows {seed}", itertools.count()))
        names = [f"rows {task[1]} {call}" for task in tasks]
        recalled = [self.journal.recall(name) for name in names]
        missing = [task for task, known in zip(tasks, recalled, strict=True) if known is None]
        computed = self.workers.map(_Evaluation(integrand), missing, len(missing))
        batches, total = [], 0.0
        for name, known in zip(names, recalled, strict=True):
            batch, seconds = (restored(known[0]), known[1]) if known else next(computed)
            if not known and seconds > _WORTH_SAVING * len(batch):
                self.journal.note(name, partial(_entry, batch, seconds))
            self.charge(len(batch) * integrand.evaluations, seconds)
            batches.append(batch)
            total += seconds
        if not self._workers_started:
            self._workers_started = True
            self._end_set_up()
        joined = Batch.join(batches)
        return joined, total / len(joined)

    def _end_set_up(self) -> None:
        self._set_up = self.clock.elapsed - self.workers.loading


def _entry(batch: Batch, seconds: float) -> object:
    return stored(batch), seconds


@dataclass(frozen=True)
class _Evaluation:
    integrand: Integrand

    def __call__(self, task: tuple[Points | int, Seed]) -> tuple[Batch, float]:
        what, rng = task[0], generator(task[1])
        started = time.perf_counter()
        if isinstance(what, Points):
            batch = self.integrand.evaluate(what, rng)
        else:
            batch = replace(self.integrand.sample(what, rng), draws=())
        return batch, time.perf_counter() - started
