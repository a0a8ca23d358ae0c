"""A plain sample of the problem, which grows as questions about it come up."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.running.engine import PILOT_SHARE, Engine, block_rows
from varred_core.running.reading import FEW_EVENTS
from varred_core.sampling.integrand import Batch, Integrand


class Survey:
    def __init__(self, integrand: Integrand, engine: Engine, batch: Batch | None = None) -> None:
        self.integrand, self.engine = integrand, engine
        self._parts = [] if batch is None else [batch]
        self._timings: list[tuple[int, float]] = []
        self.units: Array = np.ones(1)

    @property
    def batch(self) -> Batch:
        self._parts = [Batch.join(self._parts)]
        return self._parts[0]

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def grow(self, rows: float, part_of_room: float = 1.0, share: float = PILOT_SHARE) -> bool:
        """Extend toward this many rows, using at most that part of what the pilots have left."""
        each = self.integrand.evaluations
        wanted = min((rows - len(self)) * each, self.engine.left(share) * part_of_room)
        more = self.engine.grant(max(wanted, 0), share) // each
        if more:
            self.add(more)
        return more > 0

    def add(self, rows: int) -> None:
        batch, seconds = self.engine.sample(self.integrand, rows)
        self._parts.append(batch)
        self._timings.append((rows, rows * seconds))

    @property
    def seconds_per_row(self) -> float:
        """What one more row costs, net of a call's overhead, as it would in a long plain run."""
        if not self._timings:
            return math.inf
        (few, brief), (many, long) = min(self._timings), max(self._timings)
        marginal = (long - brief) / (many - few) if many > 2 * few else math.inf
        return float(np.clip(marginal, long / many / 4, long / many))

    def establish(self, *, vectorized: bool) -> None:
        """Take enough rows to size the pilots by, and to see a rare event if that is cheap."""
        self.grow(32, 1 / 3)
        if not len(self):
            return
        self.grow(min(self.rows_needed() / 32, 2048 if vectorized else 512), 1 / 4)
        most = min(2**16 if vectorized else 2**12, (self.engine.goal.n or math.inf) / 10)
        while self.batch.margin is None and self.exceptions() < FEW_EVENTS:
            if not self.grow(min(4 * len(self), most)):
                break

    def time_a_full_block(self, run_rows: int) -> None:
        """Small batches are mostly overhead, and would flatter every plan's efficiency."""
        rows = block_rows(self.integrand, 2**30)
        if len(self) < rows <= run_rows // 24:
            self.grow(len(self) + rows, 1 / 4)

    def exceptions(self) -> int:
        """How many rows of the first target differ from its median."""
        first = self.batch.values[:, 0]
        return int((first != np.partition(first, len(first) // 2)[len(first) // 2]).sum())

    def rows_needed(self) -> float:
        """The rows that plain sampling would take to reach the goal."""
        goal, values = self.engine.goal, self.batch.values
        scale = np.abs(values).max(axis=0).clip(1e-300)
        spread = (values / scale).std(axis=0) * scale
        ratios = (
            special.ndtri((1 + goal.confidence) / 2)
            * spread
            / goal.tolerance(values.mean(axis=0), self.units)
        )
        needed = np.where(spread > 0, ratios**2, math.inf).max()
        return float(min(needed, (goal.n or math.inf) / self.integrand.evaluations))

    def rescale(self, units: Array) -> None:
        values = self.batch.values / units
        self._parts, self.units = [replace(self.batch, values=values, outputs=values)], units
