"""Quantiles from a distribution function alone. SciPy's own search takes milliseconds each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from varred_core.arrays import Array

_SIGN = np.int64(-(2**63))


def bisect(
    reached: Callable[[Array], Array], shape: tuple[int, ...], support: tuple[Any, Any]
) -> Array:
    """For each element, the least double at which `reached` is true."""
    low, high = (
        _ordered(np.full(shape, np.clip(end, -1e15, 1e15)).view(np.int64)) for end in support
    )
    low -= 1
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        there = reached(_ordered(middle).view(float))
        low, high = np.where(there, low, middle), np.where(there, middle, high)
    return np.asarray(_ordered(high).view(float))


def _ordered(bits: Array) -> Array:
    """Swaps the bits of doubles with integers that are in the same order."""
    return np.where(bits < 0, _SIGN - bits, bits)
