"""Lookup tables that stand in for slow functions, and give way to them where they are not exact.

A table cuts an interval into equal cells. A cell that fails its accuracy check holds NaN, and
values that land in it, or outside the interval, go to the exact function. So kinks, gaps and
singular tails cost time but never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np

from varred_core.arrays import Array
from varred_core.compiled import compiled

Function = Callable[[Array], Array]

_horner = compiled("laws._horner")

_CHUNK = 2**14  # the temporaries of one chunk stay in the L2 cache
# A cubic through the Gauss nodes has an error of mean zero in every cell, so the bias that it
# leaves in an expectation is orders of magnitude below its largest error.
_NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
_FIT = np.linalg.inv(np.vander(_NODES))


@dataclass(frozen=True)
class Grid:
    """Cells of a width that is a power of two, centred on its multiples from `low` to `high`.

    The two end cells stand for everything beyond, and are never tabled.
    """

    low: float
    high: float
    width: float

    def edges(self) -> Array:
        return np.arange(self.low, self.high, self.width) + self.width / 2

    @property
    def rounder(self) -> np.float64:
        """Its last bit is worth one cell, so adding it leaves a cell's number in the low bits."""
        return np.float64(1.5 * 2**52 * self.width)

    def cells(self, x: Array) -> Array:
        numbers: Array = (x + self.rounder).view(np.int64)
        numbers -= (self.rounder + self.low).view(np.int64)
        return numbers


@dataclass(frozen=True)
class Table:
    grid: Grid
    coefficients: Array  # (degree + 1, cells): of the powers of x, the highest first
    exact: Function

    @classmethod
    def cubic(cls, exact: Function, grid: Grid, tolerance: Function) -> Self:
        """For a continuous function. `tolerance(y)` is the error allowed at the value y."""
        edges = grid.edges()
        starts = edges[:-1]
        nodes = starts + grid.width * _NODES[:, None]
        with np.errstate(all="ignore"):
            values = exact(np.concatenate([edges, nodes.ravel()]))
            at_edges, at_nodes = values[: len(edges)], values[len(edges) :].reshape(nodes.shape)
            cubics = _FIT @ (at_nodes - at_nodes[0]) / grid.width ** np.arange(3, -1, -1)[:, None]
            for last in (4, 3, 2):  # from powers of x - start to powers of x
                for power in range(1, last):
                    cubics[power] -= starts * cubics[power - 1]
            cubics[-1] += at_nodes[0]
            # The error of interpolation at the Gauss nodes peaks at the cell's ends.
            allowed = tolerance(at_edges)
            good = np.abs(np.polyval(cubics, starts) - at_edges[:-1]) <= allowed[:-1]
            good &= np.abs(np.polyval(cubics, edges[1:]) - at_edges[1:]) <= allowed[1:]
        return cls._guarded(grid, np.where(good, cubics, np.nan), exact)

    @classmethod
    def steps(cls, exact: Function, grid: Grid, at_edges: Array) -> Self:
        """For a monotone step function, given its values at the grid's edges."""
        flat = at_edges[:-1] == at_edges[1:]
        return cls._guarded(grid, np.where(flat, at_edges[:-1], np.nan)[None], exact)

    @classmethod
    def _guarded(cls, grid: Grid, coefficients: Array, exact: Function) -> Self:
        return cls(grid, np.pad(coefficients, ((0, 0), (1, 1)), constant_values=np.nan), exact)

    def failed_cells(self) -> Array:
        failed: Array = np.isnan(self.coefficients[0, 1:-1])
        return failed

    def __call__(self, x: Array) -> Array:
        order: Literal["F", "C"] = "F" if x.ndim == 2 and x.strides[0] < x.strides[1] else "C"
        flat = np.asarray(x, float).ravel(order)
        result = np.empty(flat.size)
        self._look_up(flat, result)
        if (missed := np.isnan(result).nonzero()[0]).size:
            result[missed] = self.exact(flat.take(missed))
        return result.reshape(x.shape, order=order)

    def _look_up(self, x: Array, out: Array) -> None:
        """By Horner's rule."""
        if _horner is not None:
            table, grid = self._by_cell, self.grid
            _horner.look_up(x, out, table, table.shape[1], grid.rounder, grid.low)
            return
        for start in range(0, len(x), _CHUNK):
            piece, values = x[start : start + _CHUNK], out[start : start + _CHUNK]
            cells = self.grid.cells(piece)
            self.coefficients[0].take(cells, mode="clip", out=values)
            for coefficients in self.coefficients[1:]:
                values *= piece
                values += coefficients.take(cells, mode="clip")

    @cached_property
    def _by_cell(self) -> Array:
        """So that a value reads one line of the cache."""
        return np.ascontiguousarray(self.coefficients.T, float)
