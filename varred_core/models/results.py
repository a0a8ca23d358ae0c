"""The result of a single replication, before it joins the others."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from varred_core.models.conversion import numbers
from varred_core.models.failures import Runs
from varred_core.models.labels import Labels, holds_counts
from varred_core.models.outputs import named


def snapshot(result: Any) -> Any:
    """A copy of one replication's result, in case the model fills the same buffer every time."""
    if isinstance(result, float | int):
        return result
    if isinstance(result, Mapping):
        copied = {name: snapshot(output) for name, output in result.items()}
        if isinstance(result, Runs):
            return result.holding(copied)
        return Counter(copied) if holds_counts(result) else copied
    if isinstance(result, tuple) and hasattr(result, "_fields"):
        return tuple.__new__(type(result), map(snapshot, result))
    if type(result) in (list, tuple):
        return type(result)(map(snapshot, result))
    is_array = hasattr(result, "__array__") and hasattr(result, "copy")  # a Series is one too
    return result.copy() if is_array else result


def only_row(result: Any) -> dict[str, Any]:
    """What a vectorized model returned for a batch of one, as a single replication."""
    return {name: _first_row(output) for name, output in named(result).items()}


def _first_row(output: Any) -> Any:
    role = "The model's result"
    if (labels := Labels.of(output, role)) is None:
        return numbers(output, 1, role)[0].copy()
    row = np.ravel(numbers(labels.columns(output, role), 1, role))
    return {", ".join(cell): value for cell, value in zip(labels.cells, row, strict=True)}
