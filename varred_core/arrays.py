"""The array type, and the memory layout that the hot paths agree on."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# NumPy is slow along a short contiguous axis, so narrow arrays are stored column by column.
_NARROW = 16


def empty_rows(rows: int, width: int, dtype: type = np.float64) -> Array:
    """An uninitialised (rows, width) array, in the order that models of that width read fastest."""
    return np.empty((rows, width), dtype, order="F" if width <= _NARROW else "C")


def stacked(records: Sequence[object], field: str) -> Array | None:
    """The rows of one optional field of several records."""
    parts = [getattr(record, field) for record in records]
    return None if parts[0] is None else np.concatenate(parts)


def is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def open_uniforms(rng: np.random.Generator, rows: int, width: int) -> Array:
    """Independent uniforms, strictly inside (0, 1)."""
    uniforms = empty_rows(rows, width)
    rng.random(out=uniforms)
    return np.maximum(uniforms, 2.0**-54, out=uniforms)
