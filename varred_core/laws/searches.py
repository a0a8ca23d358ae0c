"""Quantiles of laws that have no formula for them. SciPy's own search takes milliseconds each."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from varred_core.arrays import Array

_SIGN = np.int64(-(2**63))


class PolynomialInverse:
    """UNU.RAN's inverse of a density, rebuilt on a worker because it cannot be pickled."""

    REACH = 1e-12

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.frozen,)

    @cached_property
    def _engine(self) -> Any:
        from scipy.stats.sampling import NumericalInversePolynomial

        with warnings.catch_warnings(action="ignore"):
            centre = float(self.frozen.median())
            return NumericalInversePolynomial(self.frozen, center=centre, u_resolution=1e-14)

    def agrees_with_cdf(self) -> bool:
        if self.frozen.pdf(1e12) > 1e-13:  # a circular law: UNU.RAN would seek its end for ever
            return False
        levels = special.ndtr(np.linspace(-4, 4, 9))
        try:
            return bool(np.abs(self.frozen.cdf(self._engine.ppf(levels)) - levels).max() < 1e-7)
        except RuntimeError:
            return False

    def __call__(self, function: str, tail: Array) -> Array:
        values = np.asarray(self._engine.ppf(tail if function == "ppf" else 1 - tail))
        if (far := tail < self.REACH).any():
            values[far] = getattr(self.frozen, function)(tail[far])
        return values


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
