"""The result of a single replication, before it joins the others."""

from collections.abc import Mapping
from typing import Any

from varred_core.models.conversion import numbers
from varred_core.models.outputs import named


def snapshot(result: Any) -> Any:
    """A copy of one replication's result, in case the model fills the same buffer every time."""
    if isinstance(result, float | int):
        return result
    if isinstance(result, Mapping):
        return {name: snapshot(output) for name, output in result.items()}
    if type(result) in (list, tuple):
        return type(result)(map(snapshot, result))
    is_array = hasattr(result, "__array__") and hasattr(result, "copy")  # a Series is one too
    return result.copy() if is_array else result


def only_row(result: Any) -> dict[str, Any]:
    """What a vectorized model returned for a batch of one, as a single replication."""
    outputs = named(result).items()
    return {name: numbers(output, 1, "The model's result")[0].copy() for name, output in outputs}
