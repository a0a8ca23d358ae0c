"""A plain sample of the problem, which grows as questions about it come up."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.evaluation.block_size import block_rows
from varred_core.evaluation.budget import PILOT_SHARE
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.integrand import Batch, Integrand
from varred_core.statistics.target import FEW_EVENTS

FIRST_ROWS = 32
"""The fewest rows that show a spread to within a quarter."""

_SHARE_OF_RUN = 1 / 32
_MOST_ROWS = {True: 1024, False: 512}  # by whether the model is vectorized: some milliseconds
_MOST_TO_SEE_AN_EVENT = {True: 2**16, False: 2**12}
_SHARE_TO_SEE_AN_EVENT = 1 / 10  # of n
_MOST_OVERHEAD = 4  # a small batch's time is at least this part the rows' own


class Survey:
    def __init__(
        self, integrand: Integrand, evaluator: Evaluator, batch: Batch | None = None
    ) -> None:
        self.integrand, self.evaluator = integrand, evaluator
        self._parts = [] if batch is None else [batch]
        self._timings: list[tuple[int, float]] = []
        self.units: Array = np.ones(1)
        self.offsets: Array = np.zeros(1)
        """A tolerance is of units * (mean + offset). Columns with a NaN offset have none."""

    @property
    def batch(self) -> Batch:
        self._parts = [Batch.join(self._parts)]
        return self._parts[0]

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def grow(self, rows: float, part_of_room: float = 1.0, share: float = PILOT_SHARE) -> bool:
        """Extend toward this many rows, using at most that part of what the pilots have left."""
        per_row = self.integrand.evaluations
        wanted = min((rows - len(self)) * per_row, self.evaluator.budget.left(share) * part_of_room)
        more = self.evaluator.budget.grant(max(wanted, 0), share) // per_row
        if more:
            self.add(more)
        return more > 0

    def add(self, rows: int) -> None:
        batch, seconds = self.evaluator.sample(self.integrand, rows)
        self._parts.append(batch)
        self._timings.append((rows, seconds))
        self.evaluator.price.review()

    def spare(self, share: float = 0.0) -> float:
        """The rows that go unnoticed; or this share of a generous `n`, if that is more."""
        return self.evaluator.price.spare(share) / self.integrand.evaluations

    @property
    def terms(self) -> Array:
        """The first target's column; in a comparison, one column for each system."""
        batch = self.batch
        return batch.values[:, :1] if batch.systems is None else batch.systems

    def seconds_per_row(self) -> float:
        """What one more row costs, net of a call's overhead, as it would in a long plain run."""
        if not self._timings:
            return self.evaluator.budget.pace * self.integrand.evaluations
        (few, brief), (many, long) = min(self._timings), max(self._timings)
        marginal = (long - brief) / (many - few) if many > 2 * few else math.inf
        return float(np.clip(marginal, long / many / _MOST_OVERHEAD, long / many))

    def establish(self, *, vectorized: bool) -> None:
        """Take rows to size the pilots by, and to see a rare event, as far as they go unnoticed.

        Where they would be noticed, the first plan's own rows do the job.
        """
        self.grow_unnoticed(FIRST_ROWS, 1 / 3)
        self.grow_unnoticed(min(self.rows_needed() * _SHARE_OF_RUN, _MOST_ROWS[vectorized]), 1 / 4)
        budgeted = (self.evaluator.budget.goal.n or math.inf) * _SHARE_TO_SEE_AN_EVENT
        most = min(_MOST_TO_SEE_AN_EVENT[vectorized], budgeted, self.spare(_SHARE_TO_SEE_AN_EVENT))
        while most >= FIRST_ROWS and self.batch.margin is None and self._exceptions() < FEW_EVENTS:
            if not self.grow(min(4 * len(self), most)):
                break

    def grow_unnoticed(self, rows: float, part_of_room: float = 1.0) -> None:
        if self.spare() >= FIRST_ROWS:
            self.grow(min(rows, self.spare()), part_of_room)

    def time_a_full_block(self, run_rows: int) -> None:
        """Small batches are mostly overhead, and would flatter every plan's efficiency."""
        rows = block_rows(self.integrand, 2**30)
        if len(self) < rows <= run_rows * _SHARE_OF_RUN:
            self.grow_unnoticed(len(self) + rows, 1 / 4)

    def rows_needed(self) -> float:
        """The rows that plain sampling would take to reach the goal."""
        goal, values = self.evaluator.budget.goal, self.batch.values
        scale = np.abs(values).max(axis=0).clip(1e-300)
        spread = (values / scale).std(axis=0) * scale
        tolerance = goal.tolerance(values.mean(axis=0) + self.offsets, self.units)
        ratios = special.ndtri((1 + goal.confidence) / 2) * spread / tolerance
        # Where systems differ in some targets, one that they share is settled at zero.
        differs, is_a_target = values.any(axis=0), ~np.isnan(tolerance)
        is_settled = ~differs & (self.terms.shape[1] > 1 and (differs & is_a_target).any())
        needs = np.where(spread > 0, ratios**2, np.where(is_settled, 0, math.inf))
        needed = needs[is_a_target].max()
        return float(min(needed, (goal.n or math.inf) / self.integrand.evaluations))

    def rescale(self, units: Array) -> None:
        values = self.batch.values / units
        self._parts, self.units = [replace(self.batch, values=values, outputs=values)], units

    def _exceptions(self) -> int:
        """How many rows of the first target differ from its median."""
        first = self.batch.values[:, 0]
        return int((first != np.partition(first, len(first) // 2)[len(first) // 2]).sum())
