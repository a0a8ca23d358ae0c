"""A stage: rows under one frozen plan. It grows in rounds of blocks, and keeps their summaries."""

import bisect
import copy
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.checkpoints.batches import restored, stored
from varred_core.evaluation.evaluator import Evaluator, Seed
from varred_core.evaluation.spool import Extent
from varred_core.models.integrand import Batch
from varred_core.models.runs import RunRecords
from varred_core.models.variables import MeanCheck
from varred_core.scheduling.stages.blocks import (
    Block,
    BlockJob,
    BlockSummary,
    ColumnRoles,
    RowSample,
)
from varred_core.scheduling.stages.plan import Folds, Plan, reordered
from varred_core.statistics import fitted
from varred_core.statistics.moments import Moments
from varred_core.statistics.summary import Estimate, Summary
from varred_core.statistics.tails import Extremes
from varred_core.statistics.target import FEW_EVENTS, LEAST_EVENTS
from varred_core.statistics.unseen import Sighting
from varred_core.techniques.parts import Adjusted, Sampler
from varred_core.techniques.released import OwnEstimate
from varred_core.techniques.toolkit.controls import Control

Value = TypeVar("Value")

_MOST_KEPT_ROWS, _MOST_KEPT_VALUES = 2**14, 2**23
"""Coordinates that a stage keeps whole: with their draws and copies, some 250 MB at most."""

_SAMPLED_VALUES, _LEAST_SAMPLED = 2**16, 1024
_UNMERGED_EXTREMES = 64  # merging sorts, so it waits for several blocks
_FINE_BELOW = 32  # unnoticed evaluations: with fewer, a lost or a late block is felt


def capacity(plan: Plan) -> int:
    """How many of its first rows a stage of this plan keeps whole, for controls to learn from."""
    width = max(plan.integrand.dimension, plan.integrand.breadth, 1)
    return min(_MOST_KEPT_ROWS, _MOST_KEPT_VALUES // width)


@dataclass(frozen=True)
class KeptRows:
    batch: Batch
    units: Array


class Stage(ABC):
    unit = 1
    _samples: list[RowSample]
    _extremes: list[list[Extremes]]
    _remembered: dict[Hashable, object]

    def __init__(
        self, plan: Plan, evaluator: Evaluator, seed: Seed, means: tuple[MeanCheck, ...] = ()
    ) -> None:
        self.plan, self.evaluator, self.seed, self.means = plan, evaluator, seed, means
        self.seconds = 0.0  # spent computing, on all workers together
        self.pace: float | None = None  # wall seconds per evaluation in the last round
        self.history: dict[int, float] = {}  # the standard error after each round, by evaluations
        self.sightings: tuple[Sighting, ...] = ()
        self.companion: tuple[Stage, Array] | None = None
        """An untilted stage, and which of the targets it estimates in place of this one."""
        self.rounds: tuple[str, ...] = ()  # their names in the journal
        self.spooled: tuple[Extent, ...] = ()  # its runs, if a table of them is wanted
        self._kept: list[KeptRows] = []
        self._ordered = 0  # the rows in the blocks handed out so far
        self._clear()

    @property
    def evaluations(self) -> int:
        return self.rows * self.plan.integrand.evaluations

    @abstractmethod
    def step(self, wanted: float, room: int) -> int:
        """The rows of the next round, toward `wanted` in all: 0 if none fits in `room` more."""

    @abstractmethod
    def summary(self, *, watched: bool = False) -> Summary: ...

    def remembered(self, key: Hashable, work_out: Callable[[], Value]) -> Value:
        """What follows from its rows is worked out once, until it has more."""
        if key not in self._remembered:
            self._remembered[key] = work_out()
        return cast(Value, self._remembered[key])

    def estimate(self) -> Estimate:
        """With a fitted control, a target that gains nothing by it goes without."""
        if (folds := self.plan.folds) is None:
            return self._by_units()
        with_fit = self.remembered("fitted", self.fitted_estimate)
        without = self.unfitted_estimate()
        # A target that nearly always takes one value shows a fit nothing.
        least = FEW_EVENTS if folds.leads is None else LEAST_EVENTS
        varies = [each.exceptions(least, self.rows) is None for each in self.extremes()]
        is_used = varies & (folds.forced | fitted.gains(with_fit, without))
        # A quantile's columns are read together, so they must all be fitted or none.
        return fitted.either(
            is_used if folds.leads is None else is_used[folds.leads], with_fit, without
        )

    def fitted_estimate(self) -> Estimate:
        folds, sample, by_units = self.plan.folds, self.sample(), self._by_units()
        assert folds is not None
        assert sample.residuals is not None
        if isinstance(self.plan.estimator, OwnEstimate) or self.rows < 2:
            return by_units
        rows, sharing = self.rows, self._sharing(folds)
        found = fitted.fitted_estimate(by_units, sample.values, sample.residuals, rows, sharing)
        return fitted.with_doubt(found, self.doubt())

    def _sharing(self, folds: Folds) -> Array | float:
        """Only the rows that the folds learnt from share their errors."""
        return folds.sharing * folds.rows / self.rows

    def doubt(self) -> Array:
        """(t,): how far off a fitted control may be where no row fell."""
        sample, control = self.sample(), self.plan.estimator
        if sample.residuals is None or not isinstance(control, Control):
            return np.zeros(self.roles.targets)
        return control.doubt(sample.values, sample.residuals, self.rows)

    def unfitted_estimate(self) -> Estimate:
        """What the rows give without any fitted control."""
        if self.plan.folds is None:
            return self.estimate()
        watched = self.remembered("watched", lambda: self.summary(watched=True).mean())
        return watched[: self.roles.unfitted]

    def trend(self) -> tuple[float, float]:
        """The first target's variance, and r: it now falls as rows^-r."""
        return float(self._by_units().variance[0]), 1.0

    def outlook(self) -> tuple[float, float]:
        """The same, for the forecast of a far longer run."""
        return self.trend()

    def extend(self, rows: int, least_blocks: int = 1) -> None:
        """Run a round of the size that `step` gave."""
        workers, per_row = self.evaluator.workers, self.plan.integrand.evaluations
        started = time.perf_counter() - workers.loading
        fine = self.evaluator.price.unnoticed < _FINE_BELOW
        size = self.evaluator.block_rows(self.plan.integrand, rows, least_blocks, fine=fine)
        blocks = self._blocks(rows, size, [extremes.bounds for extremes in self.extremes()])
        name = self._name_of_round(rows)
        self.rounds += (name,)
        earlier_reruns = self.evaluator.reruns.copy()
        done = self._recall(name, blocks)
        numbers = itertools.count(done)

        def take(summary: BlockSummary, seconds: float) -> int:
            self.seconds += seconds
            self._take_in(summary)
            self._spool(summary.records)
            self._note(name, next(numbers), summary)
            self.evaluator.note_reruns(name, since=earlier_reruns)
            return summary.rows * per_row

        self.evaluator.run(self._job, blocks, rows * per_row, size * per_row, take)
        wall = time.perf_counter() - workers.loading - started
        self.pace = self.seconds / self.evaluations if done else wall / (rows * per_row)
        self._record()

    def kept(self, enough: float = math.inf) -> KeptRows | None:
        """The first rows, whole: all that it has, or just `enough`, which are quicker to join."""
        count = bisect.bisect_left(np.cumsum([len(part.batch) for part in self._kept]), enough) + 1
        if len(parts := self._kept[:count]) > 1:
            batch = Batch.join([part.batch for part in parts])
            self._kept[:count] = [KeptRows(batch, np.concatenate([part.units for part in parts]))]
        return self._kept[0] if self._kept else None

    @property
    def is_whole(self) -> bool:
        """Whether it has rows, and has kept them all."""
        return 0 < self.rows == sum(len(part.batch) for part in self._kept)

    def under(self, plan: Plan, adjusted: Adjusted | None = None) -> Self:
        """A whole stage with another adjustment, given what that makes of the kept rows.

        It goes on from where this one stands, and takes no evaluation.
        """
        kept, twin = self.kept(), copy.copy(self)
        assert kept is not None
        twin.plan, twin.history, twin._kept = plan, dict(self.history), [kept]
        twin._clear()
        order = np.argsort(kept.units, kind="stable")
        adjusted = adjusted and reordered(adjusted, order)
        batch = replace(kept.batch, points=None, draws=())[order]
        twin._take_in(twin._job.summarize(self._as_one_block(), batch, adjusted))
        twin._record()
        return twin

    def restated(self, plan: Plan, restate: Callable[[Batch], Batch]) -> Self:
        """A whole stage of another integrand, whose rows follow from the kept ones."""
        kept, twin = self.kept(), copy.copy(self)
        assert kept is not None
        twin._kept = [KeptRows(restate(kept.batch), kept.units)]
        return twin.under(plan)

    def extremes(self) -> list[Extremes]:
        if len(self._extremes) > 1:
            self._extremes = [_joined(self._extremes)]
        return self._extremes[0] if self._extremes else []

    def sample(self) -> RowSample:
        if len(self._samples) > 1:
            self._samples = [RowSample.join(self._samples)]
        return self._samples[0]

    def restore(self, rows: int, roles: ColumnRoles, sums: Any, extremes: list[Extremes]) -> None:
        """Take the totals that a journal holds."""
        self.rows, self.roles, self._extremes = rows, roles, [extremes]
        self._restore_sums(sums)
        self._remembered = {}

    def hold(self, sample: RowSample | None, kept: KeptRows | None) -> None:
        if sample is not None:
            self._samples.append(sample)
        if kept is not None:
            self._kept.append(kept)

    def _name_of_round(self, rows: int) -> str:
        return f"run {' + '.join(self.plan.names)} {self.seed} from {self.rows} by {rows}"

    def _clear(self) -> None:
        """Forget all that the plan's adjustment has touched."""
        self.rows, self.roles, self.failed = 0, ColumnRoles(), 0
        self._job = BlockJob(self.plan, self.means, self.evaluator.spool is not None)
        self._samples, self._extremes, self._remembered = [], [], {}

    def _record(self) -> None:
        self.history[self.evaluations] = math.sqrt(self.estimate().variance[0])

    def _take_in(self, summary: BlockSummary) -> None:
        self._absorb(summary)
        self.rows, self.roles = self.rows + summary.rows, summary.roles
        self.failed, self._remembered = self.failed + summary.failed, {}
        self._extremes.append(summary.extremes)
        if len(self._extremes) > _UNMERGED_EXTREMES:
            self.extremes()
        block, kept = summary.block, None
        if summary.kept is not None:
            kept = KeptRows(summary.kept, block.units(self._rows_in(block))[: len(summary.kept)])
        self.hold(summary.sample, kept)

    def _rows_in(self, block: Block) -> int:
        return block.count * (self.unit if block.keys is None else len(block.keys))

    def _note(self, name: str, number: int, summary: BlockSummary) -> None:
        """One entry for a round's totals so far, and one for each block's rows if it kept any."""
        totals = number + 1, self.rows, self.seconds, self.roles, self._sums_so_far()
        extremes, journal = list(self._extremes), self.evaluator.journal
        journal.note(name, lambda: (*totals, _joined(extremes)))
        if failed := self.failed:
            journal.note(f"failed by {name}", lambda: failed)
        if summary.sample is not None or summary.kept is not None:
            units = summary.kept and self._kept[-1].units
            journal.note(
                f"{name}, block {number}",
                lambda: (summary.sample, summary.kept and stored(summary.kept), units),
            )

    def _recall(self, name: str, blocks: Iterator[Block]) -> int:
        """Take from the journal the blocks of this round that it holds, and count them."""
        if (totals := self.evaluator.journal.recall(name)) is None:
            return 0
        done, rows, seconds, roles, sums, extremes = totals
        for number, block in enumerate(itertools.islice(blocks, done)):
            held = None
            if block.sampled or block.kept:
                sample, kept, units = self.evaluator.journal.recall(f"{name}, block {number}")
                held = kept and KeptRows(restored(kept), units)
                self.hold(sample and RowSample(**sample), held)
            if self.evaluator.spool is not None:
                self._spool(self._records_of(block, held))
        added = (rows - self.rows) * self.plan.integrand.evaluations, seconds - self.seconds
        self.seconds, self.failed = seconds, self.evaluator.journal.recall(f"failed by {name}") or 0
        self.restore(rows, ColumnRoles(**roles), sums, [Extremes(**fields) for fields in extremes])
        self.evaluator.recall_reruns(name)
        self.evaluator.count(added[0], max(added[1], 0))
        return int(done)

    def _spool(self, records: RunRecords | None) -> None:
        if records is not None and self.evaluator.spool is not None:
            self.spooled += (self.evaluator.spool.put(records),)

    def _records_of(self, block: Block, held: KeptRows | None) -> RunRecords | None:
        """Of a recalled block. It is run again, uncounted, unless the journal has them all."""
        is_all = held and held.batch.record and len(held.batch) == self._rows_in(block)
        if held and is_all and len(self.plan.strata) == 1:
            return RunRecords.of(held.batch)
        return self.evaluator.attempt(lambda: self._job(block), 0).records

    def _order(self, rows: int) -> tuple[bool, int]:
        """For the next block: whether it is sampled, and how many of its rows are kept."""
        before, self._ordered = self._ordered, self._ordered + rows
        sampled = max(_SAMPLED_VALUES // max(self.roles.targets, 1), _LEAST_SAMPLED)
        return before < sampled, max(capacity(self.plan) - before, 0)

    def _by_units(self) -> Estimate:
        return self.remembered("by units", lambda: self._estimate(self.summary()))

    def _estimate(self, summary: Summary) -> Estimate:
        return self.plan.estimator.estimate(summary) if self.plan.estimator else summary.mean()

    @abstractmethod
    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]: ...

    @abstractmethod
    def _as_one_block(self) -> Block:
        """All its rows so far, unit after unit."""

    @abstractmethod
    def _absorb(self, summary: BlockSummary) -> None: ...

    @abstractmethod
    def _sums_so_far(self) -> object:
        """What `_absorb` has gathered, in a form that later blocks will not change."""

    @abstractmethod
    def _restore_sums(self, sums: Any) -> None: ...


def _joined(blocks: list[list[Extremes]]) -> list[Extremes]:
    return [Extremes.join(list(target)) for target in zip(*blocks, strict=True)]


class UnitStage(Stage):
    """Independent units: single rows, antithetic pairs, Latin hypercubes."""

    def __init__(
        self, plan: Plan, evaluator: Evaluator, seed: Seed, means: tuple[MeanCheck, ...] = ()
    ) -> None:
        super().__init__(plan, evaluator, seed, means)
        sampler = plan.sampler if isinstance(plan.sampler, Sampler) else None
        self.unit = sampler.unit if sampler else 1
        self._least = sampler.least_units if sampler else 1

    def step(self, wanted: float, room: int) -> int:
        least = 1 if self.rows else self._least
        units = min(max(math.ceil((wanted - self.rows) / self.unit), least), room // self.unit)
        return units * self.unit if units >= least else 0

    def summary(self, *, watched: bool = False) -> Summary:
        moments = self._moments[watched]
        strata = self.plan.strata if len(moments.count) > 1 else np.ones(1)
        return Summary(moments, strata, self.rows)

    def _clear(self) -> None:
        super()._clear()
        self._moments: list[Any] = [None, None]

    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]:
        first, last = self.rows // self.unit, (self.rows + rows) // self.unit
        units = max(size // self.unit, 1)
        for start in range(first, last, units):
            count = min(units, last - start)
            yield Block(start, count, (*self.seed, start), *self._order(count * self.unit), bounds)

    def _as_one_block(self) -> Block:
        return Block(0, self.rows // self.unit, self.seed, True, 0, [])

    def _absorb(self, summary: BlockSummary) -> None:
        pairs = zip(self._moments, (summary.main, summary.watched), strict=True)
        self._moments = [new if held is None else held.merge(new) for held, new in pairs]

    def _sums_so_far(self) -> object:
        return self._moments

    def _restore_sums(self, sums: Any) -> None:
        self._moments = [fields and Moments(**fields) for fields in sums]
