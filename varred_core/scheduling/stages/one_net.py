"""A short run whose units are the stretches of one sequence, and not independent replicates.

Fifteen nets of 16 points have 2 to 15 times the squared error of one net of 240. Each stretch is a
sound sample, and together they cancel more than independent ones would, so an interval that takes
them as independent errs on the safe side. Only an interaction that the whole net confounds would
escape it, and a fit to the rows is there to find those.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.evaluation.evaluator import generator
from varred_core.scheduling.stages.blocks import Block
from varred_core.scheduling.stages.plan import Folds
from varred_core.scheduling.stages.sequences import LEAST_REPLICATES, STRETCHES, SequenceStage
from varred_core.scheduling.stages.stage import KeptRows
from varred_core.statistics.summary import Estimate

MARK = "one net in {}"
"""A journal's entry for each round of such a stage."""


class OneNetStage(SequenceStage):
    """Its rows are always the sequence's first. As they grow, neighbouring units are joined."""

    def step(self, wanted: float, room: int) -> int:
        rows = min(max(wanted, self.rows + 1), self.rows + room)
        length = self._length_for(rows)
        count = min(max(math.ceil(rows / length), LEAST_REPLICATES), (self.rows + room) // length)
        return max(count * length - self.rows, 0) if count >= LEAST_REPLICATES else 0

    def extend(self, rows: int, least_blocks: int = 1) -> None:
        self.evaluator.journal.note(MARK.format(self._name_of_round(rows)), lambda: True)
        super().extend(rows, least_blocks)

    def kept(self, enough: float = math.inf) -> KeptRows | None:
        kept = super().kept(enough)
        return kept and replace(kept, units=np.arange(len(kept.batch)) // self._length)

    def estimate(self) -> Estimate:
        return super().estimate() if self.plan.folds else self._floored(super().estimate())

    def unfitted_estimate(self) -> Estimate:
        return self._floored(super().unfitted_estimate())

    def _sharing(self, folds: Folds) -> Array:
        """The whole net cancels the fits' noise no worse than a stretch cancels the target."""
        as_rows = self.sample().values.var(axis=0) / self.rows
        left = np.fmin(self.unfitted_estimate().variance / as_rows, 1)
        return np.asarray(left * super()._sharing(folds))

    def _floored(self, estimate: Estimate) -> Estimate:
        """All stretches share the error of the net's finest digits, which none of them shows."""
        shared = self.sample().values.var(axis=0) / self.rows**self._sampler.best_rate
        return replace(estimate, variance=np.maximum(estimate.variance, shared))

    def _length_for(self, rows: float) -> int:
        return max(floor_power_of_two(rows / LEAST_REPLICATES), self._length)

    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]:
        start, end = self.rows, self.rows + rows
        if not self._keys:
            self._keys = [self._sampler.randomize(1, self._longest, generator((*self.seed, 0)))]
        self._regroup(self._length_for(end), end)
        while start < end:
            unit, offset = divmod(start, self._length)
            count = min(size, offset & -offset or self._length)
            together = 1 if offset else min(size // count, (end - start) // count)
            keys, seed = np.repeat(self._keys[0], together, axis=0), (*self.seed, 1, start)
            order, grain = self._order(count * together), min(count, self._length // self.stretches)
            yield Block(offset, count, seed, *order, bounds, keys, unit, grain, self._length)
            start += count * together

    def _as_one_block(self) -> Block:
        return replace(super()._as_one_block(), keys=np.zeros(self.replicates))

    def _regroup(self, length: int, rows: int) -> None:
        """Sum the stretches so far into those of units of this length, with room for `rows`."""
        shape = rows // length, min(STRETCHES, length)
        starts = np.arange(self._counts.size) * (self._length // self.stretches)
        into = np.eye(math.prod(shape))[starts * shape[1] // length]
        self._counts = (self._counts.ravel() @ into).reshape(shape)
        sums = self._sums.reshape(len(self._sums), len(into)) @ into
        self._sums, self._length = sums.reshape(len(sums), *shape), length
