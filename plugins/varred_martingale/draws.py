"""The draws of many replications, in the forms that the features read."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from varred_core import Array, Batch
from varred_martingale.sources import CELLS, TabledSource

MOST_STEPS = 600
"""Longer sources put several draws in one step, which bounds the time and memory of a path."""
PASS = 3.0
"""Nominal nanoseconds to look one draw up in a table and add it to a sum."""

_STRETCH = 64  # draws that are looked up at once, so that their values stay in the cache


@dataclass(frozen=True)
class Inflow:
    """A source's draws, spread evenly over the steps of a path.

    So sources of unequal length are matched by the fraction of their draws that they have made.
    """

    source: TabledSource
    steps: int
    delay: int = 0
    """In draws: a customer's wait depends on their own arrival, and the service before."""

    def edges(self) -> Array:
        """(steps + 1,): step t holds the draws from edge t up to edge t + 1."""
        edges = -(np.arange(self.steps + 1) * self.source.length // -self.steps)
        return np.asarray(np.maximum(edges - self.delay, 0))


def steps_for(source: TabledSource) -> int:
    """As many steps as hold an equal number of its draws each, or nearly."""
    return source.length // math.ceil(source.length / MOST_STEPS)


class Feature(Protocol):
    """A few related functions of the draws, each of mean exactly zero."""

    @property
    def label(self) -> str: ...

    @property
    def cost(self) -> float:
        """Nominal nanoseconds per row."""

    def columns(self, draws: "Draws") -> Array:
        """(n, k), scaled so that equal coefficients are equally plausible."""


class Draws:
    """The draws of n replications. Whatever is worked out from them is kept."""

    def __init__(self, batch: Batch) -> None:
        assert batch.points is not None
        self.batch, self.points = batch, batch.points
        self.weights = batch.weigh(np.ones((len(batch), 1)))
        self._cells: dict[TabledSource, Array] = {}
        self._columns: dict[Feature, Array] = {}

    def first(self, rows: int) -> "Draws":
        """No more replications than so many, for a search that would take too long on all."""
        return self if rows >= len(self.batch) else Draws(self.batch[:rows])

    def cells(self, source: TabledSource) -> Array:
        """(length, n): the cell of each draw that a typical replication uses."""
        return self._all_cells(source)[: source.length]

    def used_cells(self, source: TabledSource) -> Array:
        """(width, n): the cell of each draw, or `CELLS` where the replication had ended."""
        cells, used = self._all_cells(source), self.batch.used
        if used is None:
            return cells
        return np.where(np.arange(source.width)[:, None] < used[:, source.segment], cells, CELLS)

    def _all_cells(self, source: TabledSource) -> Array:
        if source not in self._cells:
            uniforms = self.points[:, source.start : source.start + source.width].uniforms
            cells = np.empty(uniforms.shape, np.int16)
            np.multiply(uniforms, CELLS, out=cells, casting="unsafe")
            self._cells[source] = np.ascontiguousarray(cells.T)
        return self._cells[source]

    def by_step(self, inflow: Inflow, table: Array) -> Array:
        """(steps, n): the table's values for the inflow's draws, added up within each step."""
        cells = self.cells(inflow.source)
        if inflow.steps == len(cells) and not inflow.delay:
            return table.take(cells)
        edges = inflow.edges()
        sums = np.zeros((inflow.steps, cells.shape[1]), table.dtype)
        for position in range(np.diff(edges).max()):
            draw = edges[:-1] + position
            values = table.take(cells.take(draw, axis=0, mode="clip"))
            values[draw >= edges[1:]] = 0
            sums += values
        return sums

    def summed(self, source: TabledSource, tables: Array, weights: Array) -> Array:
        """(n, tables * k): each table's values for the draws, summed under (k, length) weights."""
        cells, tables = self.cells(source), tables.astype(np.float32, copy=False)
        sums = np.zeros((len(tables), len(weights), cells.shape[1]))
        for start in range(0, source.length, _STRETCH):
            stretch = slice(start, start + _STRETCH)
            sums += weights[:, stretch] @ tables.take(cells[stretch], axis=1)
        return np.vstack(list(sums)).T

    def path(self, source: TabledSource, steps: int) -> Array:
        """(steps, n): the standardized draws, added up within each step."""
        return self.by_step(Inflow(source, steps), source.shapes[0].astype(np.float32))

    def unweighted(self, feature: Feature) -> Array:
        if feature not in self._columns:
            self._columns[feature] = feature.columns(self).astype(float)
        return self._columns[feature]

    def columns(self, feature: Feature) -> Array:
        """(n, k) values of a feature, times the rows' weights."""
        return self.batch.weigh(self.unweighted(feature))
