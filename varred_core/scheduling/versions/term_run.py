"""One term's own stage: grown, fitted and scouted as any problem's is."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.evaluation.budget import floor_power_of_two
from varred_core.probing.facts import Facts
from varred_core.scheduling.choice import Choice
from varred_core.scheduling.race import rules
from varred_core.scheduling.scouting.scouts import Scouts
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage, capacity
from varred_core.scheduling.stages.stopping import grow
from varred_core.scheduling.versions.accounts import Account
from varred_core.scheduling.versions.pilot import USUAL_GAIN
from varred_core.scheduling.versions.term import WILD
from varred_core.statistics.intervals import unseen_chance
from varred_core.statistics.target import SAMPLE_ROWS, TargetReading
from varred_core.statistics.unseen import largest_jump

_SPIKE = 20  # times the usual difference, and a quarter of the model's spread at least
_FAR_TAIL = 1e-5
"""A sound version passes the fence with less than this chance, though tilted rows may go there."""
_STEEP_GAIN = 300
"""A fit that gains so much falls as the rows squared while it learns. A poorer one is slower."""


@dataclass(frozen=True)
class TermRun:
    places: tuple[int, ...]
    """Of its rungs in the pilot: two for a difference, and one for the last term."""
    versions: tuple[int, ...]
    """Their numbers."""
    account: Account
    facts: Facts
    choice: Choice
    jump: Array | float = 0.0
    """How far a difference's columns are known to be off in some rows, seen or not."""
    straddles: Array | None = None
    """For a difference: the variance that a row of each threshold's column is due to have."""

    @property
    def stage(self) -> Stage:
        return self.choice.stage

    @property
    def is_difference(self) -> bool:
        return len(self.places) > 1

    @property
    def cost(self) -> float:
        """Of one evaluation."""
        return self.account.ledger.cost_of(self.versions)

    @property
    def rate(self) -> float:
        """Its squared error falls as its rows to the minus this."""
        stage, least = self.stage, rules.USUAL_SEQUENCE_RATE if self.stage.plan.sampler else 1.0
        if not (stage.plan.folds and self.choice.learner.can_teach(stage, stage.evaluations)):
            return max(stage.trend()[1], least)
        rate = 1 + np.log(self._gain) / np.log(_STEEP_GAIN)
        return float(np.clip(np.nan_to_num(rate), least, 2))

    @property
    def is_hard_to_forecast(self) -> bool:
        """Whether its few rows are apt to flatter the versions below it.

        A close fit improves by leaps. At a jump, the scouts have yet to widen the differences.
        """
        is_close = self.stage.plan.folds is not None and self._gain > USUAL_GAIN
        return is_close or bool(np.any(self.jump))

    @property
    def _gain(self) -> float:
        """Over plain rows, in the first column's variance."""
        stage = self.stage
        return float(stage.sample().values[:, 0].var() / stage.rows / stage.estimate().variance[0])

    @property
    def failed(self) -> float:
        """The share of its rows in which its finer version failed, under the inputs' own laws."""
        if (kept := self.stage.kept()) is not None and kept.batch.weights is not None:
            return float(np.mean(kept.batch.weights * kept.batch.failed))
        return self.stage.failed / max(self.stage.rows, 1)

    @property
    def has_blown_up(self) -> bool:
        """Whether its finer version has been seen beyond the fence."""
        if self.failed < _FAR_TAIL or (kept := self.stage.kept()) is None:
            return False
        return kept.batch.failures is not None and bool((kept.batch.failures == WILD).any())

    def doubled_toward(self, rows: float) -> float:
        """A size to pause at. Any other adds replicates, which leaves them shorter in the end."""
        return self.stage.rows * floor_power_of_two(rows / max(self.stage.rows, 1))

    def grown(self, rows: float) -> "TermRun":
        """To so many rows, as far as the budget goes, and under the best fit to them."""
        stage, learner = self.stage, self.choice.learner
        per_row = stage.plan.integrand.evaluations
        self._allow((rows - stage.rows) * per_row)
        kept = capacity(stage.plan)
        for wanted in rows if rows <= kept else self.doubled_toward(kept), rows:
            while stage.rows < wanted and grow(stage, wanted):
                pass
            if stage.rows:
                stage = learner.fitted(stage, self.facts, rows * per_row)
        return replace(self, choice=replace(self.choice, stage=stage))

    def scout(self, cost: float, *, wanted: bool) -> None:
        """As for a run of this cost. A difference has few rows, and may hide its own event."""
        self._allow(math.inf)
        scouts = Scouts(self.stage, cost / self.cost, wanted=wanted, always=self.is_difference)
        scouts.look(self.stage, self.facts.leads)

    def columns(self, own: Reading, dof: Array, below: "TermRun | None") -> list[TargetReading]:
        """Its part of a sum that has these degrees of freedom.

        `below` is the next term, whose many rows may show jumps that this one's few have not.
        """
        reading = replace(own, estimate=replace(own.estimate, dof=dof))
        if below is None:
            return reading.columns
        chance = unseen_chance(reading.rows, reading.confidence)
        floors = np.maximum(below.jumps(chance), chance * self._next_parting())
        # Finer versions part no more often than coarser ones, whose rows may be many more.
        rows = max(reading.rows, below.stage.rows if below.is_difference else 0)
        floors = np.maximum(floors, unseen_chance(rows, reading.confidence) * self.jump)
        straddles = np.full(len(floors), np.nan) if self.straddles is None else self.straddles
        floors = np.where(np.isnan(straddles), floors, 0)
        # Where only the coarser version fails, what stands in for it may be off by a whole range.
        floors += np.clip(below.failed - self.failed, 0, chance) * below.ranges()
        columns = zip(reading.columns, floors, straddles, own.estimate.dof, strict=True)
        return [
            _with_straddles(column, variance, own_dof, reading).no_narrower_than(floor)
            for column, floor, variance, own_dof in columns
        ]

    def ranges(self) -> Array:
        """Of its finer version's columns."""
        kept = self.stage.kept()
        outputs = None if kept is None else kept.batch.outputs
        return np.asarray(np.ptp(self.stage.sample().values if outputs is None else outputs, 0))

    def jumps(self, chance: float) -> Array:
        """How far jumps like its own could move each mean of a finer term, at this chance.

        Where the model jumps, two versions now and then land on different sides. As they get finer
        that gets rarer, but no smaller.
        """
        sample, kept = self.stage.sample().values[:SAMPLE_ROWS], self.stage.kept()
        if not self.is_difference or kept is None or kept.batch.outputs is None:
            return np.array([chance * largest_jump(column) for column in sample.T])
        sizes = np.abs(sample - np.median(sample, axis=0))
        usual = np.maximum(_SPIKE * np.median(sizes, axis=0), kept.batch.outputs.std(axis=0) / 4)
        spikes = np.where(sizes > usual, sizes, 0)
        return np.asarray(np.minimum(spikes.mean(axis=0), chance * spikes.max(axis=0)))

    def _next_parting(self) -> Array:
        """How far versions may yet part, if they agree exactly over a range of outputs.

        They may part by all of that range, and the next parting outdoes k seen once in k + 1.
        """
        if (kept := self.stage.kept()) is None or kept.batch.outputs is None:
            return np.zeros(1)
        outputs, agree = kept.batch.outputs, kept.batch.values == 0
        highest = outputs.max(axis=0, where=agree, initial=-np.inf)
        lowest = outputs.min(axis=0, where=agree, initial=np.inf)
        return np.asarray((highest - lowest).clip(0) / (1 + (~agree).sum(axis=0)))

    def _allow(self, evaluations: float) -> None:
        """Terms that were made of the same rows share an account."""
        self.account.versions = self.versions
        self.account.allow(evaluations)


def _with_straddles(
    column: TargetReading, variance: float, dof: float, reading: Reading
) -> TargetReading:
    if np.isnan(variance):
        return column
    stderr = max(column.stderr, float(np.sqrt(variance / reading.rows)))
    margin = stderr * float(special.stdtrit(dof, (1 + reading.confidence) / 2))
    return replace(column, stderr=stderr, interval=(column.value - margin, column.value + margin))
