"""The generator that a simulation gets: the continuous laws, and here the discrete ones.

A method that is not overridden draws from the underlying bit generator, so its law is right and
its noise is simply not reduced.
"""

import bisect
import itertools
import math
from typing import Any

import numpy as np

from varred_core.sampling.streams.continuous import ContinuousDraws
from varred_core.sampling.streams.sites import EXPONENTIAL, UNIFORM
from varred_core.sampling.streams.source import INTEGER, REAL, as_numpy_would, floats

_LARGEST = 2**31  # a 52-bit uniform resolves counts up to here with room to spare


class PlannedGenerator(ContinuousDraws):
    __slots__ = ()

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(lam) in REAL and 0 < lam < _LARGEST:
            return self._one_shaped(self._poisson, lam)
        (lam,) = floats(lam)
        if not ((lam >= 0) & (lam < _LARGEST)).all():
            return self._numpy.poisson(lam, size)
        return as_numpy_would(self._many_shaped("poisson", (lam,), size), size, np.int64)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if (
            size is None
            and type(n) in INTEGER
            and type(p) in REAL
            and 0 <= p <= 1
            and 0 <= n < _LARGEST
        ):
            return self._one_shaped(self._binomial, (int(n), p))
        trials, chance = np.asarray(n), np.asarray(p, float)
        counts = trials.dtype.kind in "iu" and ((trials >= 0) & (trials < _LARGEST)).all()
        if not (counts and ((chance >= 0) & (chance <= 1)).all()):
            return self._numpy.binomial(n, p, size)
        if (trials == 1).all():
            return as_numpy_would(
                1 - self._many(UNIFORM, size, trials, chance) < chance, size, np.int64
            )
        draws = self._many_shaped("binom", (trials.astype(np.int64), chance), size)
        return as_numpy_would(draws, size, np.int64)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if size is None and type(n) in REAL and type(p) in REAL and n > 0 and 1e-6 < p < 1:
            mean = self._one_shaped(self._gamma, n) * (1 - p) / p
            return self._one_shaped(self._poisson, mean)
        n, p = floats(n, p)
        if not ((n > 0).all() and ((p > 1e-6) & (p <= 1)).all()):
            return self._numpy.negative_binomial(n, p, size)
        return self.poisson(self.gamma(n, (1 - p) / p, size), size)

    def geometric(self, p: Any, size: Any = None) -> Any:
        if size is None and type(p) in REAL and 1e-12 < p < 1:
            return int(self._one(self._exponentials, EXPONENTIAL) / -math.log1p(-p)) + 1
        (p,) = floats(p)
        if not ((p > 1e-12) & (p <= 1)).all():
            return self._numpy.geometric(p, size)
        with np.errstate(divide="ignore"):
            failures = np.floor(self._many(EXPONENTIAL, size, p) / -np.log1p(-p))
        return as_numpy_would(failures + 1, size, np.int64)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        first, last = (0, low) if high is None else (low, high)
        if size is None and dtype is np.int64 and type(first) in INTEGER and type(last) in INTEGER:
            count = int(last) - int(first) + endpoint
            if 0 < count <= _LARGEST:
                return np.int64(first + int(count * self._one(self._uniforms, UNIFORM)))
        first, last = np.asarray(first), np.asarray(last)
        if np.dtype(dtype) == np.int64 and first.dtype.kind == last.dtype.kind == "i":
            counts = last.astype(float) - first + endpoint
            if ((counts > 0) & (counts <= _LARGEST) & (np.abs(last) < 2**52)).all():
                drawn = first + (counts * self._many(UNIFORM, size, counts)).astype(np.int64)
                return drawn[()] if size is None else np.asarray(drawn)
        return self._numpy.integers(low, high, size, dtype, endpoint)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        options = None if type(a) in INTEGER else np.asarray(a)
        count = a if options is None else len(options) if options.ndim else 0
        levels = None if p is None else _cumulative(p, count)
        if not replace or axis or not 0 < count <= _LARGEST or levels == []:
            return self._numpy.choice(a, size, replace, p, axis, shuffle)
        picked: Any
        if size is None:
            u = self._one(self._uniforms, UNIFORM)
            picked = (
                int(count * u) if levels is None else bisect.bisect_left(levels, u * levels[-1])
            )
        elif levels is None:
            picked = (count * self._many(UNIFORM, size)).astype(np.int64)
        else:
            picked = np.searchsorted(levels, self._many(UNIFORM, size) * levels[-1])
        return picked if options is None else options[picked]


def _cumulative(p: Any, count: int) -> list[float]:
    """The running sums of `count` probabilities; empty if that is not what `p` holds."""
    chances = np.asarray(p, float)
    if chances.shape != (count,) or not count:
        return []
    listed = chances.tolist()
    levels = list(itertools.accumulate(listed))
    return levels if min(listed) >= 0 and abs(levels[-1] - 1) < 1e-8 else []
