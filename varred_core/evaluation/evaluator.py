"""The Evaluator: the only caller of a model. It counts, times, ships to workers and stores."""

import itertools
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from varred_core.capture.lineages import Tangled
from varred_core.draws.stopwatch import Lap, recorded_laps
from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.block_size import block_rows
from varred_core.evaluation.budget import Budget
from varred_core.evaluation.checkpoints.batches import restored, stored
from varred_core.evaluation.checkpoints.journal import Journal
from varred_core.evaluation.price import Price
from varred_core.evaluation.spool import Spool
from varred_core.evaluation.tally import Tally
from varred_core.evaluation.workers import Workers
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.reruns import Reruns, recorded_reruns

Progress = Callable[[int, float | None], None]
"""Told the evaluations so far, and how many are expected in all (None if that is unknown)."""

Seed = tuple[int, ...]
Task = TypeVar("Task")
Value = TypeVar("Value")

_WORTH_SAVING = 1e-5  # seconds a row: a faster pilot is sooner run again than read from a file
_MOST_LAPS = 256  # the latest are the longest, and enough for a median
_UNREAD = np.random.Generator(np.random.PCG64(0))


def generator(seed: Seed, *, is_read: bool = True) -> np.random.Generator:
    """That of `SeedSequence(seed[0], spawn_key=seed[1:])`, which is quicker to make from words."""
    if not is_read:
        return _UNREAD
    root, *key = seed
    if max(seed) >> 32:
        sequence = np.random.SeedSequence(root, spawn_key=key)
    else:
        sequence = np.random.SeedSequence(np.array([root, 0, 0, 0, *key], np.uint32))
    return np.random.Generator(np.random.PCG64(sequence))


class Evaluator:
    def __init__(
        self,
        seed: int,
        budget: Budget,
        price: Price,
        workers: Workers,
        progress: Progress | None = None,
    ) -> None:
        self.seed, self.budget, self.price, self.workers = seed, budget, price, workers
        self.journal = Journal()
        self.spool: Spool | None = None
        """Where stages put their runs, if a table of them is wanted."""
        self.laps = deque[Lap](maxlen=_MOST_LAPS)
        self.reruns = Reruns()
        self.pilots = Tally()
        """Of the rows at chosen points, which are in no stage and no survey."""
        self.native_pace: float | None = None
        """The seconds that a simulation took when nothing steered it, if it was ever run so."""
        self._progress = progress
        self._workers_started = workers.is_local
        self._uses: dict[str, itertools.count[int]] = {}
        self._salt = ""

    def stream(self, purpose: str) -> Seed:
        """A seed that no other call gets, and that other purposes' calls do not shift."""
        use = next(self._uses.setdefault(purpose, itertools.count()))
        return self.seed, zlib.crc32(f"{purpose}{self._salt}".encode()), use

    def rng(self, purpose: str) -> np.random.Generator:
        return generator(self.stream(purpose))

    def follow_stages(self, count: int) -> None:
        """From now on, draw rows that are independent of so many stages that were stored."""
        self._salt = f" after {count}" if count else ""

    def branch(self, purpose: str, budget: Budget, price: Price, progress: Progress) -> "Evaluator":
        """One with its own budget and independent seeds, on the same workers and journal."""
        branch = Evaluator(self.seed, budget, price, self.workers, progress)
        branch.journal, branch._salt = self.journal, f" {purpose} {self.stream(purpose)[1:]}"
        return branch

    def evaluate(self, integrand: Integrand, points: Points, seed: Seed | None = None) -> Batch:
        """Rows for a probe or a pilot. The same seed gives the same draws beyond the points."""
        rows = self.block_rows(integrand, len(points))
        parts = [points[start : start + rows] for start in range(0, len(points), rows)]
        batch = self._gather(integrand, list(parts), seed or self.stream("pilot"))[0]
        self.pilots = self.pilots.with_rows(batch)
        return batch

    def sample(self, integrand: Integrand, count: int) -> tuple[Batch, float]:
        """Independent rows, and the seconds that they took."""
        rows = self.block_rows(integrand, count)
        parts: list[Points | int] = [min(rows, count - start) for start in range(0, count, rows)]
        return self._gather(integrand, parts, self.stream("survey"))

    def in_one_call(
        self, integrand: Integrand, points: Points, seed: Seed, *, on_workers: bool = False
    ) -> Batch:
        """Rows that are neither cut into blocks nor recalled, for a test of the model itself."""
        workers = self.workers if on_workers else Workers()
        evaluations = len(points) * integrand.evaluations
        with self._counting_failure(evaluations):
            ((batch, seconds),) = self._map(workers, _Rows(integrand), [(points, seed)], 1)
        self.count(evaluations, seconds)
        return batch

    def attempt(self, call: Callable[[], Value], evaluations: int) -> Value:
        """Make a call of a model that is no integrand yet."""
        started = time.perf_counter()
        with self._counting_failure(evaluations):
            value = call()
        self.count(evaluations, time.perf_counter() - started)
        return value

    def run(
        self,
        job: Callable[[Task], Value],
        tasks: Iterable[Task],
        evaluations: int,
        each: int,
        take: Callable[[Value, float], int],
    ) -> None:
        """Run tasks of so many evaluations in all, and at most `each`, on the workers.

        `take` gets each result in turn, with its seconds, and says how many evaluations it holds.
        """
        with self._counting_failure(min(each, evaluations), Tangled):  # others end the stage
            for value, seconds in self._map(self.workers, job, tasks, -(-evaluations // each)):
                self.count(take(value, seconds), seconds)

    def count(self, evaluations: int, seconds: float = 0.0) -> None:
        """Count work that is done: just now, or by the run that a checkpoint holds."""
        self.budget.charge(evaluations, seconds)
        self.journal.save_if_due()
        if self._progress is not None:
            self._progress(self.budget.spent, self.budget.expected)

    def note_reruns(self, name: str, since: Reruns) -> None:
        """Store those of the journal's entry of this name, so that a replay is charged for them."""
        if self.reruns and (reruns := list((self.reruns - since).items())):
            self.journal.note(f"reruns of {name}", lambda: reruns)

    def recall_reruns(self, name: str) -> None:
        self._count_reruns(dict(self.journal.recall(f"reruns of {name}") or ()))

    def _count_reruns(self, reruns: Mapping[int, int]) -> None:
        if reruns:
            self.reruns.update(reruns)
            self.budget.charge_reruns(reruns)

    def block_rows(
        self, integrand: Integrand, rows: int, shares: int = 1, *, fine: bool = False
    ) -> int:
        if self.budget.calls_singly(rows * integrand.evaluations):
            return 1
        return block_rows(integrand, rows, shares, self.price.each, fine=fine)

    @contextmanager
    def _counting_failure(
        self, evaluations: int, kinds: Any = (ModelError, ProblemError, Tangled)
    ) -> Iterator[None]:
        """A call that fails has been paid for too."""
        try:
            yield
        except kinds:
            self.count(evaluations)
            raise

    def _map(
        self, workers: Workers, job: Callable[[Task], Value], tasks: Iterable[Task], count: int
    ) -> Iterator[tuple[Value, float]]:
        """Each task's result, with its seconds."""
        for value, seconds, laps, reruns in workers.map(_Timed(job), tasks, count):
            self.laps.extend(laps)
            self._count_reruns(reruns)
            yield value, seconds

    def _gather(
        self, integrand: Integrand, parts: list[Points | int], seed: Seed
    ) -> tuple[Batch, float]:
        tasks = [(part, (*seed, number)) for number, part in enumerate(parts)]
        names = [self.journal.name_of_rows(*task) for task in tasks]
        recalled = [self.journal.recall(name) for name in names]
        missing = [task for task, known in zip(tasks, recalled, strict=True) if known is None]
        computed = self._map(self.workers, _Rows(integrand), missing, len(missing))
        batches, total = [], 0.0
        for part, name, known in zip(parts, names, recalled, strict=True):
            rows = len(part) if isinstance(part, Points) else part
            before = self.reruns.copy()
            with self._counting_failure(rows * integrand.evaluations):
                batch, seconds = (restored(known[0]), known[1]) if known else next(computed)
            if known:
                self.recall_reruns(name)
            elif seconds > _WORTH_SAVING * len(batch):
                self.journal.note(name, partial(_entry, batch, seconds))
                self.note_reruns(name, since=before)
            self.count(len(batch) * integrand.evaluations, seconds)
            batches.append(batch)
            total += seconds
        if not self._workers_started:
            self._workers_started = True
            self.budget.end_set_up()
        return Batch.join(batches), total


def _entry(batch: Batch, seconds: float) -> object:
    return stored(batch), seconds


@dataclass(frozen=True, eq=False)
class _Rows:
    integrand: Integrand

    def __call__(self, task: tuple[Points | int, Seed]) -> Batch:
        (where, seed), integrand = task, self.integrand
        if isinstance(where, Points):
            return integrand.evaluate(where, generator(seed, is_read=integrand.reads_rng))
        return replace(integrand.sample(where, generator(seed)), draws=())


@dataclass(frozen=True)
class _Timed(Generic[Task, Value]):
    job: Callable[[Task], Value]

    def __call__(self, task: Task) -> tuple[Value, float, list[Lap], Reruns]:
        started = time.perf_counter()
        with recorded_laps() as laps, recorded_reruns() as reruns:
            return self.job(task), time.perf_counter() - started, laps, reruns
