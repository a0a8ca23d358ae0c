"""Results as bytes, with no pickle: a line of JSON, and then the arrays in NumPy's .npy format."""

import dataclasses
import io
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from varred_core.arrays import Array


def encode(value: object) -> bytes:
    """Arrays, numbers and strings, in any nest of lists, tuples, mappings and dataclasses."""
    arrays: list[Array] = []

    def outline(part: Any) -> Any:
        if isinstance(part, np.ndarray):
            arrays.append(part)
            return {"array": len(arrays) - 1}
        if dataclasses.is_dataclass(part):
            part = vars(part)
        if isinstance(part, Mapping):
            return {"fields": {name: outline(field) for name, field in part.items()}}
        if isinstance(part, list | tuple):
            return [outline(element) for element in part]
        return part.item() if isinstance(part, np.generic) else part

    stream = io.BytesIO()
    stream.write(json.dumps(outline(value)).encode() + b"\n")
    for array in arrays:
        np.save(stream, array, allow_pickle=False)
    arrays.clear()  # `outline` refers to itself, so only the collector would free them
    return zlib.compress(stream.getvalue(), 1)


def decode(payload: bytes) -> Any:
    """The same, with a dict for each dataclass and a tuple for each list."""
    stream = io.BytesIO(zlib.decompress(payload))

    def filled(part: Any) -> Any:
        if isinstance(part, list):
            return tuple(map(filled, part))
        if not isinstance(part, dict):
            return part
        if "array" in part:  # they were written in the order in which they are met
            return np.load(stream, allow_pickle=False)
        return {name: filled(field) for name, field in part["fields"].items()}

    with stream:
        return filled(json.loads(stream.readline()))
