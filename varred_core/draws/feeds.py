"""Feeds give one generator its standard draws from a tape.

A generator that the model seeded may run through the same numbers again. So each of its draws first
takes a key: the next uniform of a stream that is seeded alike. A new key gets the tape's next draw,
and a known key gets what it got before. That only relabels independent uniforms, so whatever makes
the generator repeat itself makes the steered draws repeat too. Where a repeat can only come from
seeding alike, which is seen, a plain log of the draws does until then, at a third of the cost.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from sys import _getframe
from typing import Any

import numpy as np

from varred_core.arrays import Array, open_uniforms
from varred_core.draws.quantiles import QUANTILE, QUANTILES
from varred_core.draws.sites import EXPONENTIAL, NORMAL, UNIFORM, Kind, inverse_of
from varred_core.draws.tapes import Routes, Tape

_MEMORY = 2**18  # scalar draws remembered in one replication: some 40 MB
_ARRAY_VALUES = 16  # as many values in an array take the room of one scalar draw
_LEAST_UNIFORM = 2.0**-54
_Generator = np.random.Generator


@dataclass(slots=True)
class Served:
    """By key, the draws that one replication's seeded generators were given."""

    values: dict[float, Any] = field(default_factory=dict)
    kinds: dict[float, Kind] = field(default_factory=dict)
    parameters: dict[float, Any] | None = None
    """Kept only while recording."""
    room: int = field(default_factory=lambda: _MEMORY)
    """Past this many, a draw is made from its key, which needs no memory."""
    tangled: bool = False
    """Whether one key was wanted as draws of two laws, whose joint law is then not kept."""
    repeated: bool = False
    """Whether any key was wanted twice."""


class Feed:
    __slots__ = (
        "exponentials",
        "keys",
        "log",
        "log_kinds",
        "name",
        "normals",
        "routes",
        "served",
        "tape",
        "uniforms",
    )

    def __init__(self, tape: Tape, name: str, routes: dict[Any, Routes] | None = None) -> None:
        self.tape, self.name = tape, name
        self.routes: dict[Any, Routes] = defaultdict(dict) if routes is None else routes
        self.uniforms, self.normals = self.routes[UNIFORM], self.routes[NORMAL]
        self.exponentials = self.routes[EXPONENTIAL]
        self.keys: Callable[[], float] | None = None
        self.served: Any = None
        self.log: list[Any] | None = None
        self.log_kinds: list[Kind] = []  # two appends are quicker than making a pair

    def keyed(self, keys: Callable[[], float], served: Served) -> "Feed":
        """The same sources, for a generator that may repeat itself."""
        feed = Feed(self.tape, self.name, self.routes)
        feed.keys, feed.served = keys, served
        return feed

    def logged(self, keys: Callable[[], float], served: Served) -> "Feed":
        """Like `keyed`, but no key is taken until `remember` is called."""
        feed = self.keyed(keys, served)
        feed.log = []
        return feed

    def remember(self) -> None:
        log, self.log = self.log or [], None
        for kind, value in zip(self.log_kinds, log, strict=False):
            key = self.keys()  # type: ignore[misc]
            self.served.values[key], self.served.kinds[key] = value, kind

    def unsteered(self, uniforms: Callable[[], float]) -> "Feed":
        """A feed whose draws are all made from these numbers."""
        return self.keyed(uniforms, Served(room=0))

    def one(self, routes: Routes, kind: Kind, parameter: Any = None, depth: int = 2) -> Any:
        """One standard draw for the frame at this depth. This is the hot path."""
        log, served = self.log, self.served
        if served is not None and log is None:
            key, values = self.keys(), served.values  # type: ignore[misc]
            if key in values or len(values) >= served.room:
                return self._by_key(key, kind, parameter)
        frame: Any = _getframe(depth)
        try:
            node = routes[id(frame.f_code) + frame.f_lasti]
            while type(node) is dict:
                frame = frame.f_back
                node = node[id(frame.f_code) + frame.f_lasti]
            value = (node if type(node) is list else node.stacks[parameter]).pop()
        except (LookupError, AttributeError, TypeError):
            value = self.tape.scalar(self.name, routes, kind, parameter, _getframe(depth))
            if log is not None and len(log) > _MEMORY:
                self.log_kinds.append(kind)
                log.append(value)
                self.remember()
                return value
        if log is not None:
            self.log_kinds.append(kind)
            log.append(value)
        elif served is not None:
            values[key], served.kinds[key] = value, kind
            if served.parameters is not None:
                served.parameters[key] = parameter
        return value

    def shaped(self, family: str, shapes: tuple[float, ...], parameter: Any = None) -> Any:
        """One draw from a family with shape parameters: by table if a source keeps them fixed."""
        tape = self.tape
        if (kind := tape.tabled.get((family, shapes))) is None and tape.recording:
            kind = (
                Kind(family, shapes) if tape.has_table(Kind(family, shapes), _getframe(1)) else None
            )
        if kind is not None:
            return self.one(self.routes[kind], kind, parameter, 3)
        return QUANTILE[family](*shapes, self.one(self.uniforms, UNIFORM, (family, shapes), 3))

    def array(self, kind: Kind, shape: tuple[int, ...]) -> Array:
        """Standard draws of this shape. The caller must not change them."""
        if not shape:  # as SciPy's `rvs()` asks for one draw
            return np.array(self.one(self.routes[kind], kind), float)
        if self.keys is None:
            return self.tape.array(self.name, kind, shape, _getframe(1))
        self.remember()
        key, served, count = self.keys(), self.served, math.prod(shape)
        if key in served.values:
            known, served.repeated = np.ravel(served.values[key]), True
            is_alike = served.kinds[key] == kind
            served.tangled |= not is_alike or np.shape(served.values[key]) != shape
            if is_alike and len(known) >= count:
                return known[:count].reshape(shape)
        if key in served.values or len(served.values) >= served.room:
            uniforms = open_uniforms(_Generator(np.random.PCG64(int(key * 2**53))), count, 1)
            return QUANTILES[kind.family](*kind.shapes, uniforms).reshape(shape)
        values = self.tape.array(self.name, kind, shape, _getframe(1))
        served.values[key], served.kinds[key] = values, kind
        served.room -= count // _ARRAY_VALUES
        return values

    def _by_key(self, key: float, kind: Kind, parameter: Any) -> Any:
        served, level = self.served, key
        if key in served.values:
            value, known = served.values[key], served.kinds[key]
            served.repeated = True
            if type(value) is np.ndarray:
                served.tangled = True
                value = value.flat[0].item() if value.size else key
            # A uniform may be on its way to any law, which its parameter stands for.
            if served.parameters is not None and kind == UNIFORM:
                served.tangled |= repr(served.parameters.get(key)) != repr(parameter)
            if known == kind:
                return value
            served.tangled = True
            if not (law := inverse_of(known).marginal).discrete:
                level = law.call("cdf", np.array([value])).item()
        return QUANTILE[kind.family](*kind.shapes, level or _LEAST_UNIFORM)
