"""A run of one plan: it grows in rounds of blocks, and keeps only their merged summaries."""

import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.checkpoints.batches import restored, stored
from varred_core.evaluation.evaluator import Engine, Seed, block_rows
from varred_core.models.integrand import Batch
from varred_core.running.blocks import (
    Block,
    BlockJob,
    Layout,
    MeanCheck,
    Outcome,
    RowSample,
    strata_of,
)
from varred_core.running.cross_fits import CrossFits, CrossFitter
from varred_core.running.plan import Plan
from varred_core.statistics.moments import Moments
from varred_core.statistics.summary import Estimate, Summary
from varred_core.statistics.tails import Extremes
from varred_core.techniques.parts import Sampler

_SAMPLED_VALUES, _LEAST_SAMPLED = 2**16, 1024
_UNMERGED_EXTREMES = 64  # merging sorts, so it waits for several blocks


@dataclass(frozen=True)
class RunOptions:
    means: tuple[MeanCheck, ...] = ()
    kept_rows: int = 0
    """How many of its first rows the run keeps whole."""
    is_short: bool = False
    """Whether those are meant to be all its rows."""


class Run(ABC):
    unit = 1

    def __init__(self, plan: Plan, engine: Engine, seed: Seed, options: RunOptions) -> None:
        self.plan, self.engine, self.seed, self.options = plan, engine, seed, options
        self.rows = 0
        self.seconds = 0.0  # spent computing, on all workers together
        self.pace: float | None = None  # wall seconds per evaluation in the last round
        self.layout = Layout(0, 0, 0, ())
        self.fits = CrossFits()
        self.history: dict[int, float] = {}  # the standard error after each round, by evaluations
        self._fitter: CrossFitter | None = None
        self._job = BlockJob(plan, options.means)
        self._samples: list[RowSample] = []
        self._extremes: list[list[Extremes]] = []
        self._kept: list[tuple[Batch, Array]] = []
        self._ordered = 0  # the rows in the blocks handed out so far

    @property
    def cross_fitted(self) -> bool:
        return self.fits.chosen is not None

    @property
    def evaluations(self) -> int:
        return self.rows * self.plan.integrand.evaluations

    @abstractmethod
    def step(self, wanted: float, room: int) -> int:
        """The rows of the next round, toward `wanted` in all: 0 if none fits in `room` more."""

    @abstractmethod
    def summary(self, *, watched: bool = False) -> Summary: ...

    def estimate(self) -> Estimate:
        return self.fits.chosen.learnt.part if self.fits.chosen else self.unfitted_estimate()

    def unfitted_estimate(self) -> Estimate:
        """The plan's own estimate, before any cross-fitting."""
        return self._estimate(self.summary())

    def trend(self) -> tuple[float, float]:
        """For forecasts: the first target's unfitted variance, and r: it falls as rows^-r."""
        return float(self.unfitted_estimate().variance[0]), 1.0

    def rate(self) -> float:
        """The same r for the estimate. A cross-fit also gains from more rows to learn from."""
        return self.trend()[1] + self.cross_fitted

    def extend(self, rows: int, least_blocks: int = 1) -> None:
        """Run a round of the size that `step` gave."""
        workers, per_row = self.engine.workers, self.plan.integrand.evaluations
        started = time.perf_counter() - workers.loading
        size = block_rows(self.plan.integrand, rows, least_blocks, fine=self.options.is_short)
        blocks = self._blocks(rows, size, [extremes.bounds for extremes in self.extremes()])
        name = f"run {' + '.join(self.plan.names)} {self.seed} from {self.rows} by {rows}"
        done = self._recall(name, blocks)
        outcomes = workers.map(self._job, blocks, -(-rows // size))
        for number, (block, outcome) in enumerate(outcomes, done):
            self._take_in(block, outcome)
            self._note(name, number, outcome)
            self.engine.charge(outcome.rows * per_row, outcome.seconds)
        wall = time.perf_counter() - workers.loading - started
        self.pace = self.seconds / self.evaluations if done else wall / (rows * per_row)
        self._refit()

    def cross_fit_by(self, fitter: CrossFitter) -> None:
        """From now on, let adjustments learn from the run's rows after every round."""
        if fitter != self._fitter:
            self._fitter = fitter
            if self.rows:
                self._refit()

    def kept(self) -> Batch | None:
        """The first rows, whole."""
        if len(self._kept) > 1:
            batches, units = zip(*self._kept, strict=True)
            self._kept = [(Batch.join(batches), np.concatenate(units))]
        return self._kept[0][0] if self._kept else None

    def _take_in(self, block: Block, outcome: Outcome) -> None:
        self._absorb(block, outcome)
        self.rows, self.layout = self.rows + outcome.rows, outcome.layout
        self.seconds += outcome.seconds
        self._extremes.append(outcome.extremes)
        if len(self._extremes) > _UNMERGED_EXTREMES:
            self.extremes()
        self._hold(block, outcome.sample, outcome.kept)

    def _hold(self, block: Block, sample: RowSample | None, kept: Batch | None) -> None:
        if sample is not None:
            self._samples.append(sample)
        if kept is not None:
            self._kept.append((kept, self._units_in(block)[: len(kept)]))

    def _note(self, name: str, number: int, outcome: Outcome) -> None:
        """One entry for a round's totals so far, and one for each block's rows if it kept any."""
        totals = number + 1, self.rows, self.seconds, self.layout, self._sums_so_far()
        extremes = list(self._extremes)
        self.engine.journal.note(name, lambda: (*totals, _joined(extremes)))
        if outcome.sample is not None or outcome.kept is not None:
            self.engine.journal.note(
                f"{name}, block {number}",
                lambda: (outcome.sample, outcome.kept and stored(outcome.kept)),
            )

    def _recall(self, name: str, blocks: Iterator[Block]) -> int:
        """Take from the journal the blocks of this round that it holds, and count them."""
        if (totals := self.engine.journal.recall(name)) is None:
            return 0
        done, rows, seconds, layout, sums, extremes = totals
        for number, block in enumerate(itertools.islice(blocks, done)):
            if block.sampled or block.kept:
                sample, kept = self.engine.journal.recall(f"{name}, block {number}")
                self._hold(block, sample and RowSample(**sample), kept and restored(kept))
        added = (rows - self.rows) * self.plan.integrand.evaluations, seconds - self.seconds
        self.rows, self.seconds, self.layout = rows, seconds, Layout(**layout)
        self._extremes = [[Extremes(**fields) for fields in extremes]]
        self._restore_sums(sums)
        self.engine.charge(*added)
        return int(done)

    def _refit(self) -> None:
        if self._fitter is not None and (batch := self.kept()) is not None:
            started = time.perf_counter()
            if len(batch) == self.rows:
                self.fits = self._fitter(batch, self._kept[0][1], self.unfitted_estimate())
            else:  # it has outgrown its memory
                self.fits = CrossFits()
            self.seconds += time.perf_counter() - started
        self.history[self.evaluations] = math.sqrt(self.estimate().variance[0])

    def extremes(self) -> list[Extremes]:
        if len(self._extremes) > 1:
            self._extremes = [_joined(self._extremes)]
        return self._extremes[0] if self._extremes else []

    def sample(self) -> RowSample:
        if len(self._samples) > 1:
            self._samples = [RowSample.join(self._samples)]
        return self._samples[0]

    def _order(self, rows: int) -> tuple[bool, int]:
        """For the next block: whether it is sampled, and how many of its rows are kept."""
        before, self._ordered = self._ordered, self._ordered + rows
        sampled = max(_SAMPLED_VALUES // max(self.layout.targets, 1), _LEAST_SAMPLED)
        return before < sampled, max(self.options.kept_rows - before, 0)

    def _estimate(self, summary: Summary) -> Estimate:
        return self.plan.estimator.estimate(summary) if self.plan.estimator else summary.mean()

    @abstractmethod
    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]: ...

    @abstractmethod
    def _absorb(self, block: Block, outcome: Outcome) -> None: ...

    @abstractmethod
    def _sums_so_far(self) -> object:
        """What `_absorb` has gathered, in a form that later blocks will not change."""

    @abstractmethod
    def _restore_sums(self, sums: Any) -> None: ...

    @abstractmethod
    def _units_in(self, block: Block) -> Array:
        """The label of each row's independent unit."""


def _joined(blocks: list[list[Extremes]]) -> list[Extremes]:
    return [Extremes.join(list(target)) for target in zip(*blocks, strict=True)]


class UnitRun(Run):
    """Independent units: single rows, antithetic pairs, Latin hypercubes."""

    def __init__(self, plan: Plan, engine: Engine, seed: Seed, options: RunOptions) -> None:
        super().__init__(plan, engine, seed, options)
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
        strata = strata_of(self.plan) if len(moments.count) > 1 else np.ones(1)
        return Summary(moments, strata, self.rows)

    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]:
        first, last = self.rows // self.unit, (self.rows + rows) // self.unit
        units = max(size // self.unit, 1)
        for start in range(first, last, units):
            count = min(units, last - start)
            yield Block(start, count, (*self.seed, start), *self._order(count * self.unit), bounds)

    def _units_in(self, block: Block) -> Array:
        return np.arange(block.start, block.start + block.count).repeat(self.unit)

    def _absorb(self, block: Block, outcome: Outcome) -> None:
        pairs = zip(self._moments, (outcome.main, outcome.watched), strict=True)
        self._moments = [new if held is None else held.merge(new) for held, new in pairs]

    def _sums_so_far(self) -> object:
        return self._moments

    def _restore_sums(self, sums: Any) -> None:
        self._moments = [fields and Moments(**fields) for fields in sums]
