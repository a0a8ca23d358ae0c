"""The four ways in which the generator's methods take standard draws from a tape."""

from sys import _getframe
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.sampling.streams.quantiles import QUANTILE, QUANTILES
from varred_core.sampling.streams.sites import EXPONENTIAL, NORMAL, UNIFORM, Kind
from varred_core.sampling.streams.tapes import Shelf, Tape

# Not float32: it would drag the arithmetic on a draw down to its own precision.
REAL = frozenset({float, int, np.float64, np.int64, np.int32})
INTEGER = frozenset({int, np.int64, np.int32})

_Generator: Any = np.random.Generator  # its overloaded stubs cannot be overridden one by one


class Family:
    """A family with shape parameters, and its shelves for the shapes that some site keeps fixed."""

    __slots__ = ("name", "quantile", "shelves")

    def __init__(self, name: str, tape: Tape) -> None:
        self.name, self.quantile = name, QUANTILE[name]
        self.shelves: dict[Any, Shelf] = {
            kind.shapes if len(kind.shapes) > 1 else kind.shapes[0]: tape.shelves[kind]
            for kind in tape.tabled
            if kind.family == name
        }

    def kind(self, shape: Any) -> Kind:
        return Kind(self.name, shape if type(shape) is tuple else (shape,))


class DrawSource(_Generator):  # type: ignore[misc]
    __slots__ = (
        "_beta", "_binomial", "_exponentials", "_gamma", "_normals", "_numpy", "_poisson",
        "_recording", "_t", "_tape", "_uniforms",
    )  # fmt: skip

    def __init__(self, bit_generator: np.random.BitGenerator, tape: Tape) -> None:
        super().__init__(bit_generator)
        self._tape = tape
        self._uniforms = tape.shelves[UNIFORM]
        self._normals = tape.shelves[NORMAL]
        self._exponentials = tape.shelves[EXPONENTIAL]
        self._gamma, self._beta, self._t, self._poisson, self._binomial = (
            Family(name, tape) for name in ("gamma", "beta", "t", "poisson", "binom")
        )
        self._recording = tape.shapes_seen is not None
        self._numpy = np.random.Generator(bit_generator)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return self._numpy.spawn(n_children)

    def _one(self, shelf: Shelf, kind: Kind) -> float:
        """One draw. This is the hot path: an instruction's address is the key to its stack."""
        frame = _getframe(2)
        try:
            return shelf[id(frame.f_code) + frame.f_lasti].pop()
        except LookupError:
            return self._tape.scalar(kind, frame)

    def _one_shaped(self, family: Family, shape: Any) -> Any:
        """One draw from a family with shape parameters: tabled if they are fixed at this site."""
        frame = _getframe(2)
        shelf = family.shelves.get(shape)
        try:
            if shelf is not None:
                return shelf[id(frame.f_code) + frame.f_lasti].pop()
            u = self._uniforms[id(frame.f_code) + frame.f_lasti].pop()
        except LookupError:
            if shelf is not None:
                return self._tape.scalar(family.kind(shape), frame)
            u = self._tape.scalar(UNIFORM, frame)
        if self._recording:
            self._tape.note_shapes(family.kind(shape), frame)
        return family.quantile(shape, u)

    def _many(self, kind: Kind, size: Any, *parameters: Array) -> Array:
        """An array of draws, shaped as NumPy would for this size and these parameters."""
        shape: tuple[int, ...] = np.broadcast(*parameters).shape if parameters else ()
        if size is not None:
            wanted = np.empty(size, np.bool_).shape
            if shape and np.broadcast_shapes(shape, wanted) != wanted:
                raise ValueError(f"Parameters of shape {shape} do not broadcast to size {wanted}")
            shape = wanted
        return self._tape.array(kind, shape, _getframe(1))

    def _many_shaped(
        self, family: str, shapes: tuple[Array, ...], size: Any, *others: Array
    ) -> Array:
        fixed = all(each.size and each.min() == each.max() for each in shapes)
        kind = Kind(family, tuple(each.flat[0].item() for each in shapes) if fixed else ())
        if kind in self._tape.tabled:
            return self._many(kind, size, *shapes, *others).copy()
        self._tape.note_shapes(kind, _getframe(1))
        uniforms = self._many(UNIFORM, size, *shapes, *others)
        return np.asarray(QUANTILES[family](*shapes, uniforms))


def floats(*parameters: Any) -> list[Array]:
    return [np.asarray(each, float) for each in parameters]


def as_numpy_would(values: Any, size: Any, dtype: Any = float) -> Any:
    """A Python number when neither a size nor an array was given; else an array."""
    array = np.asarray(values, dtype)
    return array.item() if size is None and array.ndim == 0 else array
