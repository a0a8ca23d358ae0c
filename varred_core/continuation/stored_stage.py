"""A stage as the journal holds it, made into one that can be read and fitted, but not extended."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.checkpoints.batches import restored
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.scheduling.stages.blocks import ColumnRoles, RowSample
from varred_core.scheduling.stages.one_net import MARK
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.sequences import SequenceStage
from varred_core.scheduling.stages.stage import KeptRows, Stage, UnitStage
from varred_core.statistics.moments import Moments
from varred_core.statistics.tails import Extremes
from varred_core.techniques.parts import Adjusted, Estimator, SequenceSampler
from varred_core.techniques.technique import Adjustment

ROUND = re.compile(r"run (?P<plan>.+) (?P<seed>\(.+\)) from (?P<start>\d+) by (?P<rows>\d+)")
"""The name of a round's entry."""

_ROUNDING = 1e-9


class StoredStage:
    def __init__(self, read: Callable[[str], Any], rounds: Sequence[str]) -> None:
        self._read, self._rounds = read, [name for name in rounds if read(name)]
        self.names: list[str] = _parts(rounds[0])["plan"].split(" + ")
        _, self.rows, self._seconds, roles, self._sums, self._extremes = read(self._rounds[-1])
        self._roles = ColumnRoles(**roles)
        self._is_sequence = isinstance(self._sums[0], np.ndarray)
        blocks = [block for name in self._rounds for block in self._blocks(name)]
        self.sample = RowSample.join([RowSample(**block[0]) for block in blocks if block[0]])
        kept = [restored(block[1]) for block in blocks if block[1]]
        self.kept = Batch.join(kept) if kept else None

    def from_sums(self, plan: Plan, evaluator: Evaluator) -> Stage:
        """The plain mean of its units, as they were adjusted. It must have no strata by design."""
        if any(isinstance(technique, Adjustment) for technique in plan.techniques):
            plan = replace(plan, estimator=_AsAdjusted())
        stage, sums = self._empty(plan, evaluator), self._sums
        if not self._is_sequence:  # strata that were made after the fact are merged again
            merged = (_merged(Moments(**fields)) if fields else None for fields in sums)
            sums = [moments and vars(moments) for moments in merged]
        stage.restore(self.rows, self._roles, sums, [Extremes(**each) for each in self._extremes])
        stage.hold(self.sample, None)
        return stage

    def from_rows(self, plan: Plan, evaluator: Evaluator) -> Stage:
        """Of a stage that kept all its rows. Replicates are trimmed to a common length."""
        assert self.kept is not None
        stage, batch = self._empty(plan, evaluator), self.kept
        if isinstance(stage, _Replicates):
            units = np.concatenate([*self._replicate_labels()])
            lengths = np.bincount(units)
            length = max(set(lengths), key=lambda each: each * (lengths >= each).sum())
            whole = np.flatnonzero(lengths >= length)
            batch = batch[np.concatenate([np.flatnonzero(units == at)[:length] for at in whole])]
            stage.take_shape(len(whole), int(length))
        else:
            length = stage.unit
        stage.rows = len(batch)
        stage.hold(None, KeptRows(batch, np.arange(len(batch)) // length))
        return stage.under(stage.plan)

    def _empty(self, plan: Plan, evaluator: Evaluator) -> Stage:
        stage: Stage
        if self._is_sequence:
            sampler = _StoredSequence(is_net="sobol" in self.names)
            stage = _Replicates(replace(plan, sampler=sampler), evaluator, ())
        else:
            stage = UnitStage(plan, evaluator, ())
            stage.unit = self.rows // int(self._sums[0]["count"].sum())
        stage.seconds = self._seconds
        return stage

    def _blocks(self, name: str) -> Iterator[Any]:
        """Only a stage's first blocks have entries."""
        entries = (self._read(f"{name}, block {number}") for number in itertools.count())
        return itertools.takewhile(bool, entries)

    def _replicate_labels(self) -> Iterator[Array]:
        """For each block. Format 1 did not store them, but they follow from the blocks' order."""
        if self._read(MARK.format(self._rounds[-1])):
            yield np.arange(self.rows) // int(self._sums[2][0].sum())
            return
        count = length = 0
        for name in self._rounds:
            before, start = count, length
            count = len(self._read(name)[4][2])
            length = (int(_parts(name)["start"]) + int(_parts(name)["rows"])) // count
            first, start = (before, 0) if count > before else (0, start)
            replicate = first
            for _, kept, *stored in self._blocks(name):
                rows = len(kept["values"])
                each = min(rows, start & -start or length)
                yield stored[0] if stored else replicate + np.arange(rows) // each
                replicate += rows // each
                if replicate == count:
                    replicate, start = first, start + each


def is_repeated_by(
    integrand: Integrand, kept: Batch, rows: int, evaluator: Evaluator, share: float = 1 / 2
) -> bool:
    """Whether some stored rows' points give the same columns and draws today.

    A replication may need more draws than its point holds, so only this share must agree.
    """
    if kept.points is None or kept.points.shape[1] != integrand.dimension:
        return False
    # Equal rows, such as the zeros below every threshold, tell no more than one of them.
    telling = np.unique(kept.values, axis=0, return_index=True)[1]
    chosen = telling if rows <= len(telling) else np.arange(len(kept))
    some = kept[chosen[:: math.ceil(len(chosen) / rows)]]
    assert some.points is not None
    again = evaluator.in_one_call(integrand, some.points, evaluator.stream("stored rows"))
    then, now = (_columns(batch) for batch in (some, again))
    if then.shape != now.shape:
        return False
    allowed = _ROUNDING * np.abs(then).max(axis=0)
    return bool((np.abs(then - now) <= allowed).all(axis=1).mean() >= share)


def _columns(batch: Batch) -> Array:
    parts = batch.values, batch.margin, batch.used, batch.totals, *batch.draws
    return np.column_stack([part for part in parts if part is not None])


def _parts(name: str) -> re.Match[str]:
    found = ROUND.fullmatch(name)
    assert found is not None
    return found


def _merged(moments: Moments) -> Moments:
    return moments.pooled(np.zeros(len(moments.count), int))


class _StoredSequence(SequenceSampler):
    def __init__(self, *, is_net: bool) -> None:
        if not is_net:  # then it gets both a net's allowance for jumps and a lattice's for faces
            self.best_rate = math.nextafter(self.best_rate, math.inf)

    def randomize(self, replicates: int, length: int, rng: np.random.Generator) -> Array:
        return np.zeros(replicates)

    def points(self, keys: Array, start: int, count: int, rng: np.random.Generator) -> Points:
        raise TypeError("A stored stage cannot be extended.")


class _AsAdjusted(Estimator):
    """Tells a reading that the sums vary less than the sampled rows do."""

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        raise TypeError("A stored stage cannot be extended.")


class _Replicates(SequenceStage):
    def take_shape(self, count: int, length: int) -> None:
        """Halves are all that a reading needs of the stretches."""
        self._keys, self._length = [np.zeros(count)], length
        self._counts = np.zeros((count, math.gcd(length, 2)))
