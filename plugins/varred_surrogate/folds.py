"""Cross-fitting: every unit's rows are corrected by a surrogate that never saw that unit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from varred_core import Array, Batch, Points
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.fitting import fits_without
from varred_surrogate.index import Index

FOLDS = 3
"""The prior is chosen once for each fold, on the other folds."""
_MOST_BLOCKS = 24
"""The coefficients are solved once for each block of units, on all the other blocks."""


@dataclass(frozen=True)
class Fold:
    """Some units' rows, with the surrogate's account of them."""

    rows: Array
    predicted: Array
    """(rows, t)"""
    means: Array
    """(rows, t): the exact mean of the surrogate that made each prediction."""
    index: Index
    overshoot: tuple[float, float]
    """Of that index, past all the run's rows."""

    def corrected(self, batch: Batch) -> Array:
        """(rows, t) values with the targets' own means."""
        held = batch[self.rows]
        return np.asarray(held.weigh(held.values - self.predicted) + self.means)


def cross_fit(
    points: Points, values: Array, units: Array, coordinates: Coordinates, most_rows: int
) -> Iterator[Fold]:
    """The folds, one by one. The surrogates learn from the first `most_rows` or so."""
    labels = units % _MOST_BLOCKS
    blocks = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    starts = [block[: most_rows // len(blocks)] for block in blocks]
    for fold in range(FOLDS):
        shared = np.concatenate([rows for at, rows in enumerate(starts) if at % FOLDS != fold])
        fits = fits_without(points, values, coordinates, shared, starts[fold::FOLDS])
        held = list(zip(blocks[fold::FOLDS], fits, strict=False))
        index = held[0][1].process.index
        yield Fold(
            np.concatenate(blocks[fold::FOLDS]),
            np.vstack([fit(points[rows]) for rows, fit in held]),
            np.vstack([np.tile(fit.mean, (len(rows), 1)) for rows, fit in held]),
            index,
            index.overshoot(points),
        )
