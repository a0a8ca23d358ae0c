"""Each axis cut into cells, so that the mean of any function of the cell is a finite sum."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from varred_core import Array, Points, Segment

MOST_ORDERS = 24
_REACH = 5.0
"""Cells are of one width in normal scores, but the outermost take everything beyond this."""
_ALL_CELLS, _LEAST_CELLS, _MOST_CELLS = 2**15, 64, 4096
"""Of all the axes together, and of each."""
_CELLS_PER_ROW = 8
"""Finer cells would follow the target more closely than so few rows can."""
_NORMAL_KURTOSIS, _EXPONENTIAL_KURTOSIS = 3, 9.1
"""The second is 9, with room for the rounding to cells."""
_COLLINEAR = 1e-4
"""A shape with less than this that is new, such as the square of a coin, is dropped."""


@dataclass(frozen=True)
class Cells:
    chances: Array
    """(cells,)"""
    shapes: Array
    """(d, cells, orders): orthonormal functions of mean zero; a line, a parabola, then waves."""

    @classmethod
    def of(cls, flat: Array, segments: tuple[Segment, ...], rows: int) -> "Cells":
        """Shapes that are straight in each input's own draws, where its law is known."""
        wanted = min(_ALL_CELLS // len(flat), _CELLS_PER_ROW * rows)
        edges = np.linspace(-_REACH, _REACH, np.clip(wanted, _LEAST_CELLS, _MOST_CELLS) + 1)
        chances = np.diff(special.ndtr(edges[1:-1]), prepend=0, append=1)
        z = (edges[1:] + edges[:-1]) / 2
        draws = np.where(flat[:, None], special.ndtr(z), z)
        for segment in segments:
            law = segment.law
            if law and law.follows_points and segment.columns.stop <= len(flat):
                grid = Points(normals=np.repeat(z[:, None], segment.width, axis=1))
                draws[segment.columns] = law.invert(grid).T
        distinct = {axis.tobytes(): axis for axis in draws}
        shapes = {key: _shapes(axis, z, chances) for key, axis in distinct.items()}
        return cls(chances, np.array([shapes[axis.tobytes()] for axis in draws]))

    def __call__(self, points: Points) -> Array:
        """(d, n, orders): each coordinate's shapes."""
        dimension, count, orders = self.shapes.shape
        cells = ((points.normals / _REACH + 1) / 2 * count).clip(0, count - 1).astype(np.intp)
        table = self.shapes.reshape(-1, orders)
        return np.asarray(table.take((cells + count * np.arange(dimension)).T, axis=0))

    def up_to(self, orders: int) -> "Cells":
        return Cells(self.chances, np.ascontiguousarray(self.shapes[:, :, :orders]))


def _shapes(draws: Array, z: Array, chances: Array) -> Array:
    """No shape has heavier tails than an exponential law's: a fit would swing wide in them."""
    # Cells of equal draws share one score, so that no shape varies where the input does not.
    atoms = np.unique(draws, return_inverse=True)[1]
    z = (np.bincount(atoms, chances * z) / np.bincount(atoms, chances))[atoms]
    with np.errstate(all="ignore"):  # a constant or an overflow gives NaN, and so normal scores
        x = draws - chances @ draws
        x /= np.sqrt(chances @ x**2)
        kurtosis = chances @ x**4
    line = x if kurtosis <= _EXPONENTIAL_KURTOSIS else z
    parabola = (x if kurtosis <= _NORMAL_KURTOSIS else z) ** 2
    waves = legvander(2 * special.ndtr(z) - 1, MOST_ORDERS)
    roots = np.sqrt(chances)[:, None]
    raw = np.column_stack([waves[:, 0], line, parabola, waves[:, 1:]]) * roots
    is_new = np.abs(np.diagonal(np.linalg.qr(raw, mode="r"))) > _COLLINEAR
    orthonormal, triangle = np.linalg.qr(raw[:, is_new][:, : 1 + MOST_ORDERS])
    shapes = np.zeros((len(z), MOST_ORDERS))
    shapes[:, : len(triangle) - 1] = (orthonormal * np.sign(triangle.diagonal()) / roots)[:, 1:]
    return shapes
