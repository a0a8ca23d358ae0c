"""Turn whatever a model returns into arrays of numbers, with one row for each replication."""

from numbers import Real
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ProblemError

_EXPECTED = "Return a real number or an array of one shape for each replication, or a dict of them."
ABSENT = object()
"""In place of an output that one replication did not return."""


def is_one_number(output: Any) -> bool:
    is_scalar = isinstance(output, Real) or getattr(output, "ndim", None) == 0
    return is_scalar and np.asarray(output).dtype.kind in "biuf"


def as_numbers(output: Any, role: str) -> Array:
    """An output as an array. A tuple of arrays is taken as columns, as in `return a, b`."""
    try:
        if isinstance(output, tuple) and any(map(np.ndim, output)):
            output = _side_by_side(output)
        array = np.asarray(output)
        if array.dtype == object and all(hasattr(x, "__float__") for x in array.flat):
            array = array.astype(float)
    except (ValueError, TypeError, OverflowError):
        raise ProblemError(f"{role} has parts of different shapes or types. {_EXPECTED}") from None
    if array.dtype.kind not in "biuf":
        odd = next((x for x in array.flat if not hasattr(x, "__float__")), array.flat[0])
        if odd is ABSENT:
            raise ProblemError(
                f"{role} is missing in some replications. Return the same names every time; or, "
                "if an absent one means 0, return a Counter."
            )
        kinds = {"c": "complex numbers", "U": "strings", "S": "bytes"}
        came = kinds.get(array.dtype.kind, "None" if odd is None else f"a {type(odd).__name__}")
        raise ProblemError(f"{role} gave {came}. {_EXPECTED}")
    if np.ma.is_masked(output):
        return np.asarray(np.ma.filled(output.astype(float), np.nan))
    return array


def numbers(output: Any, rows: int, role: str) -> Array:
    """An output as an array of real numbers with one row per replication."""
    array = as_numbers(output, role)
    if rows == 1 and array.ndim == 0:
        return array[None]
    if array.shape[:1] != (rows,):
        raise ProblemError(
            f"{role} has shape {array.shape} for {rows} rows; expected ({rows},) or ({rows}, ...). "
            f"{_EXPECTED}"
        )
    return array


def column(output: Any, rows: int, role: str) -> Array:
    """An output as one float per replication."""
    array = numbers(output, rows, role)
    if array.size != rows:
        raise ProblemError(
            f"{role} has shape {array.shape[1:]} in each replication; expected one number. "
            "For several outputs, return a dict of numbers."
        )
    return np.asarray(array.reshape(rows), float)


def _side_by_side(parts: tuple[Any, ...]) -> Array:
    """A number among the arrays holds for every row."""
    shape = next(np.shape(part) for part in parts if np.ndim(part))
    return np.stack([part if np.ndim(part) else np.full(shape, part) for part in parts], axis=1)
