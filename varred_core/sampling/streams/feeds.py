"""Feeds give one generator its standard draws from a tape."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from sys import _getframe
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.sampling.streams.quantiles import QUANTILE, QUANTILES
from varred_core.sampling.streams.sites import EXPONENTIAL, NORMAL, UNIFORM, Kind, inverse_of
from varred_core.sampling.streams.tapes import Routes, Tape

_MEMORY = 2**18  # scalar draws remembered in one replication: some 40 MB
_ARRAY_VALUES = 16  # as many values in an array take the room of one scalar draw
_LEAST_UNIFORM = 2.0**-54


class Feed:
    """For a generator whose state the model cannot come back to."""

    __slots__ = ("exponentials", "name", "normals", "routes", "tape", "uniforms")

    def __init__(self, tape: Tape, name: str = "") -> None:
        self.tape, self.name = tape, name
        self.routes: dict[Any, Routes] = defaultdict(dict)
        self.uniforms, self.normals = self.routes[UNIFORM], self.routes[NORMAL]
        self.exponentials = self.routes[EXPONENTIAL]

    def one(self, routes: Routes, kind: Any, parameter: Any = None, depth: int = 2) -> Any:
        """One standard draw for the frame at this depth. This is the hot path."""
        frame: Any = _getframe(depth)
        try:
            node = routes[id(frame.f_code) + frame.f_lasti]
            while type(node) is dict:
                frame = frame.f_back
                node = node[id(frame.f_code) + frame.f_lasti]
            return (node if type(node) is list else node.stacks[parameter]).pop()
        except (LookupError, AttributeError, TypeError):
            pass
        return self.tape.scalar(self.name, routes, Kind(*kind), parameter, _getframe(depth))

    def shaped(self, family: str, shapes: tuple[float, ...], parameter: Any = None) -> Any:
        """One draw from a family with shape parameters: by table if a source keeps them fixed."""
        kind, tape = (family, shapes), self.tape
        if kind in tape.tabled or (tape.recording and tape.has_table(Kind(*kind), _getframe(1))):
            return self.one(self.routes[kind], kind, parameter, 3)
        return QUANTILE[family](*shapes, self.one(self.uniforms, UNIFORM, kind, 3))

    def array(self, kind: Kind, shape: tuple[int, ...]) -> Array:
        """Standard draws of this shape. The caller must not change them."""
        return self.tape.array(self.name, kind, shape, _getframe(1))


@dataclass
class Served:
    """The draws that a replication's seeded generators were given, by their own next number."""

    draws: dict[float, tuple[Any, Any, Any]] = field(default_factory=dict)
    room: int = _MEMORY
    tangled: bool = False
    """Whether one number was wanted as draws of two laws, whose joint law is then not kept."""


class RepeatingFeed(Feed):
    """For a generator that the model seeded, and so may run through the same numbers again.

    Each draw first takes the generator's own next uniform as a key. A new key gets the tape's next
    draw, and a known key gets what it got before. That only relabels independent uniforms, so
    whatever makes the generator repeat itself makes the steered draws repeat too.
    """

    __slots__ = ("_native", "_served")

    def __init__(self, feed: Feed, native: Callable[[], float], served: Served) -> None:
        self.tape, self.name, self.routes = feed.tape, feed.name, feed.routes
        self.uniforms, self.normals = feed.uniforms, feed.normals
        self.exponentials = feed.exponentials
        self._native, self._served = native, served

    def one(self, routes: Routes, kind: Any, parameter: Any = None, depth: int = 2) -> Any:
        key, served = self._native(), self._served
        draws = served.draws
        if key in draws:
            return self._again(key, Kind(*kind), parameter)
        if len(draws) >= served.room:
            return QUANTILE[kind[0]](*kind[1], key or _LEAST_UNIFORM)
        value = Feed.one(self, routes, kind, parameter, depth + 1)
        draws[key] = kind, parameter, value
        return value

    def array(self, kind: Kind, shape: tuple[int, ...]) -> Array:
        key, served = self._native(), self._served
        if key in served.draws:
            known_kind, known_shape, values = served.draws[key]
            if (known_kind, known_shape) == (kind, shape) and type(values) is np.ndarray:
                return values
            served.tangled = True
            if known_kind == kind and np.size(values) >= np.prod(shape):
                return np.ravel(values)[: int(np.prod(shape))].reshape(shape)
        if len(served.draws) >= served.room:
            uniforms = np.random.PCG64(int(key * 2**53)).random_raw(shape) * 2.0**-64
            return QUANTILES[kind.family](*kind.shapes, uniforms.clip(_LEAST_UNIFORM, 1 - 2.0**-53))
        values = super().array(kind, shape)
        served.draws[key] = kind, shape, values
        served.room -= values.size // _ARRAY_VALUES
        return values

    def _again(self, key: float, kind: Kind, parameter: Any) -> Any:
        known_kind, known_parameter, value = self._served.draws[key]
        if type(value) is np.ndarray:
            self._served.tangled = True
            value = value.flat[0].item() if value.size else key
        elif known_kind != kind or (kind == UNIFORM and known_parameter != parameter):
            self._served.tangled = True
        if known_kind == kind:
            return value
        known_law = inverse_of(Kind(*known_kind)).marginal
        level = key if known_law.discrete else known_law.call("cdf", np.array([value])).item()
        return QUANTILE[kind.family](*kind.shapes, level or _LEAST_UNIFORM)


def unsteered(feed: Feed, native: Callable[[], float]) -> Feed:
    """A feed whose draws are made from the generator's own numbers."""
    return RepeatingFeed(feed, native, Served(room=0))
