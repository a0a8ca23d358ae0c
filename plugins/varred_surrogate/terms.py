"""Functions of one coordinate each, of mean zero, of which an index or a plain sum is built."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from varred_core import Array, Points
from varred_surrogate.coordinates import Coordinates, cosines
from varred_surrogate.ridge import Ridge

_MOST_AXES, _MOST_PATHS, _MOST_WAVES, _MOST_ORDERS = 64, 6, 6, 16
_STEPS_PER_WAVE = 4
_MOST_TERMS = 160
"""Unless a line and a parabola for each column are more."""
_ALL_CELLS, _LEAST_CELLS, _MOST_CELLS = 2**15, 64, 4096
"""Of all the axes together, and of each."""
_REACH = 5.0
"""The outermost cells take every normal score beyond this."""


@dataclass(frozen=True)
class Cells:
    """An axis cut into cells, so that the mean of any function of the cell is a finite sum.

    The first index of each table is 0 for a normal score and 1 for a uniform.
    """

    chances: Array
    """(2, cells)"""
    shapes: Array
    """(2, cells, orders): orthonormal functions of mean zero; a line, a parabola, then waves."""

    def locate(self, points: Points, flat: Array) -> Array:
        """(n, d): the cell that each coordinate is in."""
        count = self.chances.shape[1]
        positions = np.where(flat, points.uniforms, (points.normals / _REACH + 1) / 2)
        return np.asarray((positions * count).clip(0, count - 1).astype(np.intp))


@dataclass(frozen=True)
class Terms:
    """Each shape of each column. A column is one axis, or a slow wave along a path."""

    flat: Array
    cells: Cells
    columns: Array
    """(d, q): the part that each axis has in each column."""

    def __call__(self, points: Points) -> Array:
        """(n, q * orders)"""
        shapes = self.cells.shapes[self.flat.astype(np.intp), self.cells.locate(points, self.flat)]
        return np.asarray((self.columns.T @ shapes).reshape(len(points), -1))

    def effects(self, coefficients: Array) -> Array:
        """(d, orders): how much of each shape each axis has."""
        return np.asarray(self.columns @ coefficients.reshape(self.columns.shape[1], -1))


def choose_terms(points: Points, y: Array, coordinates: Coordinates) -> tuple[Terms, Ridge]:
    """As many terms as the rows can carry, with a prior that favours slow waves and low orders."""
    rows, dimension = points.shape
    z = points.normals
    evidence = (y @ z) ** 2 + (y @ (z**2 - 1)) ** 2 / 2
    axes = np.sort(np.argsort(-evidence, kind="stable")[:_MOST_AXES])
    columns = [np.equal.outer(np.arange(dimension), axes).astype(float)]
    variances = [np.full(len(axes), 1 / dimension)]
    paths = sorted(coordinates.paths(), key=lambda path: -evidence[path].sum())[:_MOST_PATHS]
    for path in paths:
        count = min(len(path) // _STEPS_PER_WAVE, _MOST_WAVES)
        columns.append(np.zeros((dimension, count)))
        columns[-1][path] = cosines(len(path), count)
        variances.append(1 / len(paths) / np.arange(1, count + 1) ** 2)
    width = sum(map(len, variances))
    orders = int(np.clip(min(rows, _MOST_TERMS) // width, 2, _MOST_ORDERS))
    column, order = np.divmod(np.arange(width * orders), orders)
    prior = Ridge(
        np.concatenate(variances)[column] / 2 / (1 + order) ** 2,
        groupings=(2 * order + (column >= len(axes)), column),
    )
    count = int(np.clip(_ALL_CELLS >> (dimension - 1).bit_length(), _LEAST_CELLS, _MOST_CELLS))
    return Terms(coordinates.flat, _cells(count, orders), np.hstack(columns)), prior


@lru_cache(maxsize=8)
def _cells(count: int, orders: int) -> Cells:
    middles = (2 * np.arange(count) + 1) / count - 1
    edges = np.linspace(-_REACH, _REACH, count + 1)[1:-1]
    chances = np.array([np.diff(special.ndtr(edges), prepend=0, append=1), np.ones(count) / count])
    # Past the parabola, a normal score's shapes are bounded: powers would swing wide in its tails.
    bounded = legvander(2 * special.ndtr(_REACH * middles) - 1, orders - 2)[:, 1:]
    raw = np.array([np.hstack([legvander(middles, 2), bounded]), legvander(middles, orders)])
    roots = np.sqrt(chances)[:, :, None]
    orthonormal, triangle = np.linalg.qr(raw * roots)
    signs = np.sign(triangle.diagonal(axis1=1, axis2=2))[:, None]
    return Cells(chances, (orthonormal * signs / roots)[:, :, 1:])
