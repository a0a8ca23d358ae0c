"""The generator that a simulation gets: the laws of its base classes, and here the choices.

A method that is not overridden draws from the underlying bit generator, so its law is right and
its noise is simply not reduced.
"""

import bisect
import itertools
import math
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.draws.shaped import LARGEST_COUNT, ShapedDraws
from varred_core.draws.shortcuts import Formula, shortcut
from varred_core.draws.sites import EXPONENTIAL, NORMAL, UNIFORM
from varred_core.draws.source import INTEGER, REAL, finite_arrays, shape_of

_LEAST_CHANCE = 1e-12  # below it, a geometric count is too large for one uniform to resolve
_EXACT = 2**52  # whole numbers up to here are exact as floats
_ROUNDING = 1e-8  # how far from one NumPy lets probabilities sum
_LONG: Any = np.dtype(f"i{np.dtype('long').itemsize}").type


class PlannedGenerator(ShapedDraws):
    __slots__ = ()

    def geometric(self, p: Any, size: Any = None) -> Any:
        feed = self._feed
        if size is None and type(p) in REAL and _LEAST_CHANCE < p < 1:
            wait = feed.one(feed.exponentials, EXPONENTIAL, p, ("geometric", p))
            return int(wait / -math.log1p(-p)) + 1
        return self._drawn(
            "geometric",
            (p,),
            size,
            lambda p: (p > _LEAST_CHANCE) & (p <= 1),
            lambda shape, p: np.floor(feed.array(EXPONENTIAL, shape, p) / -np.log1p(-p)) + 1,
            self._whole,
        )

    @shortcut(Formula.BELOW, UNIFORM, zero=np.int64(0))
    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        drawn = self._integers(low, high, size, dtype, endpoint)
        return self._numpy.integers(low, high, size, dtype, endpoint) if drawn is None else drawn

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        chosen = self._choice(a, size, p) if replace and type(axis) is int and not axis else None
        return (
            self._numpy.choice(a, size, replace, p, axis, shuffle) if chosen is None else chosen[0]
        )

    def _integers(self, low: Any, high: Any, size: Any, dtype: Any, endpoint: bool) -> Any:
        """Whole numbers as `integers` returns them; None if they are better left to NumPy."""
        first, last = (0, low) if high is None else (low, high)
        plain = size is None and (dtype is np.int64 or dtype is int)
        if plain and type(first) in INTEGER and type(last) in INTEGER:
            first, count = int(first), int(last) - int(first) + bool(endpoint)
            if 0 < count <= LARGEST_COUNT and -_EXACT < first < _EXACT:
                feed = self._feed
                u = feed.one(feed.uniforms, UNIFORM, count, count, 3)
                return dtype(first + int(count * u))
        bounds = finite_arrays((first, last))
        shape = None if bounds is None else shape_of(size, bounds)
        if bounds is None or shape is None or not _holds(dtype, first, last):
            return None
        least, counts = bounds[0], bounds[1] - bounds[0] + bool(endpoint)
        limits = np.iinfo(dtype)
        inside = (least >= max(limits.min, -_EXACT)) & (
            least + counts <= min(limits.max + 1, _EXACT)
        )
        if not (inside & (counts > 0) & (counts <= LARGEST_COUNT)).all():
            return None
        drawn = least + np.floor(counts * self._feed.array(UNIFORM, shape, counts, limits.bits))
        whole = np.asarray(drawn).astype(dtype, order="C")
        if size is None and not shape:
            return whole.item() if dtype is int else whole[()]
        return whole

    def _choice(self, a: Any, size: Any, p: Any) -> tuple[Any] | None:
        """A choice with replacement, in a tuple; None if it is better left to NumPy."""
        options = None if type(a) in INTEGER else np.asarray(a)
        count = int(a) if options is None else len(options) if options.ndim else 0
        levels = None if p is None else _cumulative(p, count)
        shape = () if size is None else shape_of(size, [])
        if not 0 < count <= LARGEST_COUNT or levels == [] or shape is None:
            return None
        feed = self._feed
        law = count if p is None else None  # with `p`, NumPy inverts a uniform too
        if size is None:
            u = feed.one(feed.uniforms, UNIFORM, law, law, 3)
            index = int(count * u) if levels is None else bisect.bisect_left(levels, u * levels[-1])
            return (index if options is None else options.take(index, axis=0),)
        uniforms = feed.array(UNIFORM, shape, "choice", law)
        picked = (
            count * uniforms if levels is None else np.searchsorted(levels, uniforms * levels[-1])
        )
        indices = np.asarray(picked).astype(self._whole, order="C")
        if options is None:
            return (indices,)
        return (options.take(indices.ravel(), axis=0).reshape(shape + options.shape[1:]),)


class CountingGenerator(PlannedGenerator):
    """Tells its tape of the largest array that it draws, whether that is steered or not."""

    __slots__ = ()


def _counting(method: str) -> Any:
    def count(self: Any, *arguments: Any, **named: Any) -> Any:
        drawn = getattr(PlannedGenerator, method)(self, *arguments, **named)
        self._feed.tape.largest_draw = max(self._feed.tape.largest_draw, getattr(drawn, "size", 0))
        return drawn

    return count


for _method in set(vars(np.random.Generator)) - {"bit_generator"}:
    if not _method.startswith("_"):
        setattr(CountingGenerator, _method, _counting(_method))


class PlannedLegacy(PlannedGenerator):
    """The same draws under the names and the signatures of `RandomState`."""

    __slots__ = ()
    _whole = _LONG

    @shortcut(Formula.STANDARD, UNIFORM)
    def random(self, size: Any = None) -> Any:  # type: ignore[override]
        feed = self._feed
        return feed.one(feed.uniforms, UNIFORM) if size is None else self._sized("random", size)

    random_sample = random

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        return self.normal() if size is None else self._sized("standard_normal", size)

    def standard_exponential(self, size: Any = None) -> Any:  # type: ignore[override]
        return self.exponential() if size is None else self._sized("standard_exponential", size)

    @shortcut(Formula.STANDARD, UNIFORM)
    def rand(self, *shape: Any) -> Any:
        return self.random(shape) if shape else self._feed.one(self._feed.uniforms, UNIFORM)

    @shortcut(Formula.STANDARD, NORMAL)
    def randn(self, *shape: Any) -> Any:
        return self.standard_normal(shape) if shape else self._feed.one(self._feed.normals, NORMAL)

    @shortcut(Formula.BELOW, UNIFORM)
    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        # Here `int` stands for C's long, which has 32 bits on Windows.
        is_narrow = dtype is int and self._whole is not np.int64
        drawn = self._integers(low, high, size, self._whole if is_narrow else dtype, endpoint=False)
        drawn = int(drawn) if is_narrow and isinstance(drawn, np.integer) else drawn
        return self._numpy.randint(low, high, size, dtype) if drawn is None else drawn

    def choice(  # type: ignore[override]
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None
    ) -> Any:
        options = a if type(a) in INTEGER else np.asarray(a)
        chosen = self._choice(options, size, p) if replace and np.ndim(options) <= 1 else None
        return self._numpy.choice(a, size, replace, p) if chosen is None else chosen[0]

    def _sized(self, method: str, size: Any) -> Any:
        known = shape_of(size, []) is not None
        return getattr(super() if known else self._numpy, method)(size)


def _holds(dtype: Any, *bounds: Any) -> bool:
    """Whether the type asked for and the bounds are all of whole numbers."""
    try:
        wanted = np.dtype(dtype)
    except TypeError:
        return False
    kinds = {wanted.kind, *(np.asarray(bound).dtype.kind for bound in bounds)}
    return wanted.isnative and kinds <= {"i", "u"}


def _cumulative(p: Any, count: int) -> list[float]:
    """The running sums of `count` probabilities; empty if that is not what `p` holds."""
    try:
        chances: Array = np.asarray(p)
    except ValueError:
        return []
    if chances.shape != (count,) or not count or chances.dtype.kind not in "fiu":
        return []
    listed = chances.tolist()
    levels = list(itertools.accumulate(listed))
    return levels if min(listed) >= 0 and abs(levels[-1] - 1) < _ROUNDING else []
