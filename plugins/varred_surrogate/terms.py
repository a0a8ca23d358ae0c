"""Functions of one coordinate each, of mean zero, of which an index or a plain sum is built."""

from dataclasses import dataclass

import numpy as np

from varred_core import Array, Points, RidgePrior
from varred_surrogate.cells import MOST_ORDERS, Cells
from varred_surrogate.coordinates import Coordinates, cosines

_MOST_AXES, _MOST_PATHS, _MOST_WAVES = 64, 6, 6
"""The fit's time grows as the cube of its terms, so only the most telling get any."""
_STEPS_PER_WAVE = 4
"""A faster wave says no more than the axes themselves."""
_MOST_TERMS = 192
"""Unless a line and a parabola for each column are more."""


@dataclass(frozen=True)
class Terms:
    """Each shape of each column. A column is one axis, or a slow wave along a path."""

    cells: Cells
    columns: Array
    """(d, q): the part that each axis has in each column."""

    def __call__(self, points: Points) -> Array:
        """(n, q * orders)"""
        by_column = np.tensordot(self.columns, self.cells(points), axes=(0, 0))
        return by_column.swapaxes(0, 1).reshape(len(points), -1)

    def effects(self, coefficients: Array) -> Array:
        """(d, orders): how much of each shape each axis has."""
        return np.asarray(self.columns @ coefficients.reshape(self.columns.shape[1], -1))


def choose_terms(points: Points, y: Array, coordinates: Coordinates) -> tuple[Terms, RidgePrior]:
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
    orders = int(np.clip(min(rows, _MOST_TERMS) // width, 2, MOST_ORDERS))
    column, order = np.divmod(np.arange(width * orders), orders)
    prior = RidgePrior(
        np.concatenate(variances)[column] / 2 / (1 + order) ** 2,
        groupings=(2 * order + (column >= len(axes)), column),
        ceilings=1.0,  # no term is larger than the target
    )
    return Terms(coordinates.cells.up_to(orders), np.hstack(columns)), prior
