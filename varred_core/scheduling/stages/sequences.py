"""A stage of replicated sequences, such as scrambled Sobol' points."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.evaluation.evaluator import Evaluator, Seed, generator
from varred_core.models.variables import MeanCheck
from varred_core.scheduling.stages.blocks import Block, BlockSummary
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.stage import Stage, UnitStage
from varred_core.statistics.moments import Moments
from varred_core.statistics.summary import Estimate, Summary
from varred_core.techniques.parts import SequenceSampler

REPLICATES = 16
"""A run that stops on its own variance needs this many for that variance to be steady."""
LEAST_REPLICATES = 12
"""Where the budget binds, longer replicates gain more than further degrees of freedom."""

STRETCHES = 8
_LONGEST = 2**26  # keys cost time by their bits; past this length a run adds replicates
_SLOPE_BELIEVED = 0.85  # the slope is noisy, so lean toward the rate of plain sampling
_SHOWS_ITS_RATE = 128  # points; a shorter sequence may yet begin to gain
_WORTH_ADDING = 1.05  # times the variance, by a smaller Student's quantile
_WORTH_DOUBLING = 0.7  # if the variance is this much too large; for less, replicates are added
_WORTH_A_LOOK = 2**14  # points; longer replicates are added by halves, as the variance is noisy


class SequenceStage(Stage):
    """Independent replicates of a sequence, doubled in length or added to.

    Each replicate is held as the means of eight equal stretches. Those are sound samples too, so
    they show how fast the variance is falling.
    """

    def __init__(
        self, plan: Plan, evaluator: Evaluator, seed: Seed, means: tuple[MeanCheck, ...] = ()
    ) -> None:
        self._counts = np.zeros((0, 1))  # (replicates, stretches)
        super().__init__(plan, evaluator, seed, means)
        assert isinstance(plan.sampler, SequenceSampler)
        self._sampler = plan.sampler
        self._longest = min(_LONGEST, plan.sampler.longest)
        self._first_replicates = (
            REPLICATES if evaluator.budget.goal.has_tolerance else LEAST_REPLICATES
        )
        self._keys: list[Array] = []
        self._length = 0

    def step(self, wanted: float, room: int) -> int:
        if not self.rows:
            count = self._first_replicates
            length = min(floor_power_of_two(min(wanted, room) / count), self._longest)
            return count * length if room >= count else 0
        factor = floor_power_of_two(max(wanted / self.rows, 2))
        affordable = floor_power_of_two(1 + room // self.rows)
        rate = self.trend()[1]
        factor = min(factor, affordable, self._most_lengthening(rate))
        missing = (wanted / self.rows) ** rate - 1
        if factor > 1 and missing > _WORTH_DOUBLING:
            return self.rows * (factor - 1)
        if self._length >= _WORTH_A_LOOK and self.evaluator.budget.goal.has_tolerance:
            missing /= 2
        added = min(max(math.ceil(missing * self.replicates), 2), self.replicates - 1)
        return min(added, room // self._length) * self._length

    def summary(self, *, watched: bool = False, pieces: int = 1) -> Summary:
        """Each replicate is cut into `pieces` units."""
        counts = self._counts.reshape(self.replicates * pieces, -1).sum(axis=1)
        sums = self._sums.reshape(len(self._sums), len(counts), -1).sum(axis=2)
        means = sums[:, counts > 0] / counts[counts > 0] + self._origin[:, 0]
        main = self.roles.targets + self.roles.controls
        columns, controls = (means[main:], 0) if watched else (means[:main], self.roles.controls)
        return Summary(Moments.of(columns, controls), np.ones(1), self.rows)

    @property
    def replicates(self) -> int:
        return len(self._counts)

    @property
    def stretches(self) -> int:
        """The most pieces that `level` can cut a replicate into."""
        return int(self._counts.shape[1])

    def trend(self) -> tuple[float, float]:
        """A weighted line through the log variances of replicates, halves and eighths."""
        pieces = np.array(sorted({1, min(2, self.stretches), self.stretches}))
        variances = np.array([self.level(count).variance[0] for count in pieces])
        if len(pieces) < 3 or not (variances > 0).all():
            return super().trend()
        x, y, weights = np.log(pieces), np.log(variances), pieces / pieces.sum()
        slope = weights @ ((x - weights @ x) * y) / (weights @ (x - weights @ x) ** 2)
        slope = min(max(float(slope), 0), self._sampler.best_rate - 1)
        return float(np.exp(weights @ (y - slope * x))), 1 + _SLOPE_BELIEVED * slope

    def outlook(self) -> tuple[float, float]:
        """Three doublings show a noisy rate, and a sequence gains quickest at first.

        So it is drawn halfway to the rate over all the doublings, and is never more than that.
        """
        variance, latest = self.trend()
        if self.plan.estimator or self._length <= STRETCHES or not variance > 0:
            return variance, latest
        gain = max(self.sample().values[:, 0].var() / self.rows / variance, 1.0)
        overall = 1 + _SLOPE_BELIEVED * math.log(gain, self._length)
        return variance, min((latest + overall) / 2, overall)

    def level(self, pieces: int) -> Estimate:
        """The estimate if each replicate's `pieces` equal parts were independent units."""
        return self.remembered(pieces, lambda: self._estimate(self.summary(pieces=pieces)))

    def _by_units(self) -> Estimate:
        return self.level(1)

    def _most_lengthening(self, rate: float) -> int:
        """The run's last doubling is left to new replicates, if those would narrow it more."""
        budget, most = self.evaluator.budget, self._longest // self._length
        if self._length < _SHOWS_ITS_RATE:
            return most
        level = (1 + budget.goal.confidence) / 2
        few, more = special.stdtrit([self.replicates - 1, 2 * self.replicates - 2], level)
        if (few / more) ** 2 < max(2 ** (rate - 1), _WORTH_ADDING):
            return most
        to_come = (budget.expected or math.inf) - budget.spent
        return floor_power_of_two(min((1 + to_come / self.evaluations) / 2, most))

    def _clear(self) -> None:
        super()._clear()
        self._counts = np.zeros_like(self._counts)
        self._sums = np.zeros((0, *self._counts.shape))  # by column, less the origin
        self._origin = np.zeros((0, 1, 1))

    def _blocks(self, rows: int, size: int, bounds: Any) -> Iterator[Block]:
        first, start = 0, self._length
        if not self.rows:
            self._lengthen(rows // self._first_replicates)
            self._add_replicates(self._first_replicates)
        elif rows >= self.rows:
            self._lengthen(self._length + rows // self.replicates)
        else:
            first, start = self.replicates, 0
            self._add_replicates(rows // self._length)
        keys = np.concatenate(self._keys)
        while start < self._length:
            count = min(size, start & -start or self._length)
            together, grain = size // count, min(count, self._length // self.stretches)
            for replicate in range(first, len(keys), together):
                some, seed = keys[replicate : replicate + together], (*self.seed, replicate, start)
                sampled, kept = self._order(count * len(some))
                yield Block(start, count, seed, sampled, kept, bounds, some, replicate, grain)
            start += count

    def _as_one_block(self) -> Block:
        grain = self._length // self.stretches
        return Block(0, self._length, self.seed, True, 0, [], np.concatenate(self._keys), 0, grain)

    def _add_replicates(self, count: int) -> None:
        rng = generator((*self.seed, self.replicates))
        self._keys = [*self._keys, self._sampler.randomize(count, self._longest, rng)]
        none = np.zeros((count, self.stretches))
        self._counts = np.vstack([self._counts, none])
        self._sums = np.hstack([self._sums, np.tile(none, (len(self._sums), 1, 1))])

    def _lengthen(self, length: int) -> None:
        old, new = self.stretches, min(STRETCHES, length)
        into = np.arange(old) * self._length * new // (old * length)
        regroup = np.eye(new)[into]
        self._counts, self._sums = self._counts @ regroup, self._sums @ regroup
        self._length = length

    def _absorb(self, summary: BlockSummary) -> None:
        parts: list[Any] = [part for part in (summary.main, summary.watched) if part is not None]
        block, means = summary.block, np.concatenate(parts)
        if not self.rows:
            self._origin = means.mean(axis=(1, 2), keepdims=True)
            self._sums = np.zeros((len(means), *self._counts.shape))
        first = block.start * self.stretches // self._length
        replicates = slice(block.first_replicate, block.first_replicate + means.shape[1])
        stretches = slice(first, first + means.shape[2])
        self._sums[:, replicates, stretches] += (means - self._origin) * block.grain
        self._counts[replicates, stretches] += block.grain

    def _sums_so_far(self) -> object:
        return self._origin, self._sums.copy(), self._counts.copy()

    def _restore_sums(self, sums: Any) -> None:
        self._origin, self._sums, self._counts = sums


def start_stage(
    plan: Plan, evaluator: Evaluator, seed: Seed, means: tuple[MeanCheck, ...]
) -> Stage:
    kind = SequenceStage if isinstance(plan.sampler, SequenceSampler) else UnitStage
    return kind(plan, evaluator, seed, means)
