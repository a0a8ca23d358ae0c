"""How far off a surrogate's mean may be where no row fell.

The better a surrogate is, the more of its error lies beyond the outermost rows. A run that reached
less far than most has smaller residuals and a larger error, so this is measured by how
much of the surrogate's mean rests on extrapolation.
"""

import numpy as np

from varred_core import Array

_BEND = 0.1
"""Past the outermost row, the link may be off by this times the cube of the distance."""
_CORNER = 0.05
"""What any corner of chance 1 / n may hide, in the target's standard deviations."""


def unseen_error(values: Array, residuals: Array, rows: int, distance: float, rise: float) -> Array:
    """(t,), from samples of so many rows, and the `Index.overshoot` past them."""
    spread = values.std(axis=0)
    # The rise is trusted as far as the surrogate has proved right inside the rows' range.
    doubt = spread * np.minimum(spread, residuals.std(axis=0) * np.sqrt(rows))
    # A region of chance 1 / n can be missed, in a corner or along the edge of a jump.
    gap = np.diff(bulk(values), axis=0).max(axis=0)
    missed = np.where(gap > spread, gap, _CORNER * spread) / rows
    return np.asarray(np.sqrt((_BEND * distance * spread) ** 2 + rise**2 * doubt + missed**2))


def bulk(values: Array) -> Array:
    """Each target's values in order, less the few at either end, whose gaps are not jumps."""
    trimmed = int(np.sqrt(len(values)) / 2)
    return np.sort(values, axis=0)[trimmed:-trimmed]
