"""A run of one plan: it grows in rounds of blocks, and keeps only their merged summaries."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from varred_core.running.blocks import (
    Block,
    BlockJob,
    Layout,
    MeanCheck,
    Outcome,
    Witness,
    strata_of,
)
from varred_core.running.engine import Engine, Seed, block_rows
from varred_core.running.plan import Plan
from varred_core.statistics.summary import Estimate, Summary
from varred_core.statistics.tails import Extremes
from varred_core.techniques.parts import Sampler

_WITNESSED_VALUES = 2**16


class Run(ABC):
    unit = 1

    def __init__(
        self, plan: Plan, engine: Engine, seed: Seed, means: tuple[MeanCheck, ...]
    ) -> None:
        self.plan, self.engine, self.seed = plan, engine, seed
        self.rows = 0
        self.seconds = 0.0  # spent computing, on all workers together
        self.pace: float | None = None  # wall seconds per evaluation in the last round
        self.layout = Layout(0, 0, 0, ())
        self._job = BlockJob(plan, means)
        self._witnesses: list[Witness] = []
        self._extremes: list[list[Extremes]] = []
        self._witnessed = 0

    @property
    def evaluations(self) -> int:
        return self.rows * self.plan.integrand.evaluations

    @abstractmethod
    def step(self, wanted: float, room: int) -> int:
        """The rows of the next round, toward `wanted` in all: 0 if none fits in `room` more."""

    @abstractmethod
    def summary(self, *, watched: bool = False) -> Summary: ...

    def estimate(self) -> Estimate:
        return self._estimate(self.summary())

    def trend(self) -> tuple[float, float]:
        """For forecasts: the first target's variance, and r such that it falls as rows^-r."""
        return float(self.estimate().variance[0]), 1.0

    def rate(self) -> float:
        return 1.0

    def extend(self, rows: int, least_blocks: int = 1) -> None:
        """Run a round of the size that `step` gave."""
        workers = self.engine.workers
        started = time.perf_counter() - workers.loading
        bounds = [each.bounds for each in self.extremes()]
        size = block_rows(self.plan.integrand, rows, least_blocks)
        blocks = self._blocks(rows, size, bounds)
        for block, outcome in workers.map(self._job, blocks, -(-rows // size)):
            self._absorb(block, outcome)
            self.rows, self.layout = self.rows + outcome.rows, outcome.layout
            self.seconds += outcome.seconds
            self._extremes.append(outcome.extremes)
            if len(self._extremes) > 64:
                self.extremes()
            if outcome.witness is not None:
                self._witnesses.append(outcome.witness)
            self.engine.charge(outcome.rows * self.plan.integrand.evaluations)
        seconds = time.perf_counter() - workers.loading - started
        self.pace = seconds / (rows * self.plan.integrand.evaluations)

    def extremes(self) -> list[Extremes]:
        if len(self._extremes) > 1:
            self._extremes = [
                [Extremes.join(list(each)) for each in zip(*self._extremes, strict=True)]
            ]
        return self._extremes[0] if self._extremes else []

    def witness(self) -> Witness:
        if len(self._witnesses) > 1:
            self._witnesses = [Witness.join(self._witnesses)]
        return self._witnesses[0]

    def _witnessing(self, rows: int) -> bool:
        wanted = self._witnessed < max(_WITNESSED_VALUES // max(self.layout.targets, 1), 1024)
        self._witnessed += rows
        return wanted

    def _estimate(self, summary: Summary) -> Estimate:
        return self.plan.estimator.estimate(summary) if self.plan.estimator else summary.mean()

    @abstractmethod
    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]: ...

    @abstractmethod
    def _absorb(self, block: Block, outcome: Outcome) -> None: ...


class UnitRun(Run):
    """Independent units: single rows, antithetic pairs, Latin hypercubes."""

    def __init__(
        self, plan: Plan, engine: Engine, seed: Seed, means: tuple[MeanCheck, ...]
    ) -> None:
        super().__init__(plan, engine, seed, means)
        sampler = plan.sampler if isinstance(plan.sampler, Sampler) else None
        self.unit = sampler.unit if sampler else 1
        self._least = sampler.least_units if sampler else 1
        self._moments: list[Any] = [None, None]

    def step(self, wanted: float, room: int) -> int:
        least = 1 if self.rows else self._least
        units = min(max(math.ceil((wanted - self.rows) / self.unit), least), room // self.unit)
        return units * self.unit if units >= least else 0

    def summary(self, *, watched: bool = False) -> Summary:
        moments = self._moments[watched]
        return Summary(moments, strata_of(self.plan) if len(moments.count) > 1 else np.ones(1))

    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]:
        first, last = self.rows // self.unit, (self.rows + rows) // self.unit
        units = max(size // self.unit, 1)
        for start in range(first, last, units):
            count = min(units, last - start)
            yield Block(
                start, count, (*self.seed, start), self._witnessing(count * self.unit), bounds
            )

    def _absorb(self, block: Block, outcome: Outcome) -> None:
        pairs = zip(self._moments, (outcome.main, outcome.watched), strict=True)
        self._moments = [new if held is None else held.merge(new) for held, new in pairs]
