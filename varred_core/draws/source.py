"""What the generator's methods share: standard draws, NumPy's rules for arguments, and its state.

A method steers a call only if its arguments are plainly valid. Any other call goes to NumPy, which
either draws with the right law or raises its usual error.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from varred_core.arrays import Array
from varred_core.draws.feeds import Feed
from varred_core.draws.quantiles import QUANTILES
from varred_core.draws.sites import UNIFORM, Kind
from varred_core.draws.stopwatch import inverting

# Not the narrower types: they would drag the arithmetic on a draw down to their own precision.
REAL = frozenset({float, int, np.float64, np.int64})
INTEGER = frozenset({int, np.int64, np.int32})
LARGEST = sys.float_info.max  # a Python integer can be larger, and yet not infinite

Generator: Any = np.random.Generator  # its overloaded stubs cannot be overridden one by one


class Owner(Protocol):
    """Whoever made a steered generator."""

    def spawned(self, parent: "DrawSource", child: np.random.Generator) -> np.random.Generator:
        """The generator to hand out in place of this child."""

    def exposed(self, generator: "DrawSource") -> None:
        """The model is about to see this generator's state."""


class DrawSource(Generator):  # type: ignore[misc]
    """A Generator on the bit generator of `numpy`, which makes the draws that are not steered.

    Once the model has seen the state, it could save, copy or jump it. So from then on the object
    is of this class, and every method is NumPy's own.
    """

    __slots__ = ("_feed", "_numpy", "_owner")

    def __init__(self, numpy: Any, feed: Feed, owner: Owner) -> None:
        super().__init__(numpy._bit_generator)
        self._numpy, self._feed, self._owner = numpy, feed, owner

    @property
    def bit_generator(self) -> Any:
        if type(self) is not DrawSource:
            self._owner.exposed(self)
            self.stop_steering()
        return self._bit_generator

    def stop_steering(self) -> None:
        if type(self) is DrawSource:
            return
        # A method that the model has already looked up goes on asking the feed.
        self._feed = self._feed.unsteered(self._numpy.random)
        self.__class__ = DrawSource

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        children: list[np.random.Generator] = self._numpy.spawn(n_children)
        if type(self) is DrawSource:
            return children
        return [self._owner.spawned(self, child) for child in children]

    def __reduce__(self) -> Any:
        return Generator(self.bit_generator).__reduce__()

    def __str__(self) -> str:
        return str(self._numpy)

    def _drawn(
        self,
        method: str,
        parameters: tuple[Any, ...],
        size: Any,
        valid: Callable[..., Any],
        values: Callable[..., Any],
        dtype: type = float,
    ) -> Any:
        """`values(shape, *parameters)` as NumPy's `method` would return them, if all are valid."""
        if type(size) is tuple and not size and (numbers := _numbers(parameters)):
            return np.array(getattr(self, method)(*numbers), dtype)
        arrays = finite_arrays(parameters)
        shape = None if arrays is None else shape_of(size, arrays)
        with np.errstate(all="ignore"):
            if arrays is None or shape is None or not _all(valid(*arrays)):
                return getattr(self._numpy, method)(*parameters, size)
            drawn: Array = np.asarray(values(shape, *arrays), dtype, order="C")
        return drawn.item() if size is None and not shape else drawn

    def _standard(
        self, values: Callable[[tuple[int, ...]], Array], size: Any, dtype: Any, out: Any
    ) -> Any:
        """`values(shape)` in the precision or the buffer asked for; None if NumPy would object."""
        shape = shape_of(size, [])
        if shape is None or dtype is None or dtype not in _PRECISIONS:
            return None
        if out is None:
            drawn = np.array(values(shape), dtype, order="C")
            return drawn.item() if size is None else drawn
        fits = (
            type(out) is np.ndarray and out.dtype == dtype and (size is None or out.shape == shape)
        )
        if not (fits and out.flags.behaved and out.flags.c_contiguous):
            return None
        out[...] = values(out.shape)
        return out

    def _shaped(
        self, family: str, shape: tuple[int, ...], *shapes: Array, law: tuple[Any, ...] = ()
    ) -> Array:
        """An array of draws from a family with shape parameters. They are the caller's own."""
        feed = self._feed
        if all(not array.ndim or (array.size and array.min() == array.max()) for array in shapes):
            kind = Kind(family, tuple(array.flat[0].item() for array in shapes))
            if feed.tape.has_table(kind, sys._getframe(1)):
                return feed.array(kind, shape, *law).copy()
        uniforms = feed.array(UNIFORM, shape, family, *shapes, *law)
        with inverting(uniforms.size):
            return np.asarray(QUANTILES[family](*shapes, uniforms))


_PRECISIONS = (np.float64, np.float32, float, "float64", "float32", "f8", "f4", "d", "f")


def precision(dtype: Any) -> tuple[str, ...]:
    """What a type adds to the law of a draw: a single takes half the bits of a double."""
    return () if np.dtype(dtype) == float else ("single",)


def _numbers(parameters: tuple[Any, ...]) -> list[Any] | None:
    """The parameters as a scalar draw takes them, if each is one number."""
    numbers = [part[()] if type(part) is np.ndarray else part for part in parameters]
    return numbers if REAL.issuperset(map(type, numbers)) else None


def finite_arrays(parameters: tuple[Any, ...]) -> list[Array] | None:
    """The parameters as arrays of floats; None unless all are finite, real numbers."""
    try:
        if all(type(parameter) in REAL for parameter in parameters):  # many times faster
            scalars: list[Any] = list(map(np.float64, parameters))
            return scalars if all(map(math.isfinite, scalars)) else None
        arrays = [np.asarray(parameter) for parameter in parameters]
    except (TypeError, ValueError, OverflowError):
        return None
    if all(np.can_cast(array.dtype, float) and np.isfinite(array).all() for array in arrays):
        return [np.asarray(array, float) for array in arrays]
    return None


def shape_of(size: Any, parameters: list[Array]) -> tuple[int, ...] | None:
    """The shape that NumPy draws for this size and these parameters; None if it would object."""
    try:
        arrays = [array for array in parameters if array.ndim]
        own: tuple[int, ...] = np.broadcast(*arrays).shape if arrays else ()
        wanted = own if size is None else np.empty(size, np.bool_).shape
        return wanted if own in ((), wanted) or np.broadcast_shapes(own, wanted) == wanted else None
    except (TypeError, ValueError):
        return None


def nonnegative(array: Array) -> Any:
    """As NumPy has it, for which minus zero is negative."""
    return ~np.signbit(array)


def _all(truths: Any) -> bool:
    return bool(truths.all() if truths.ndim else truths)
