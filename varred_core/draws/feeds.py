"""Feeds give one generator its standard draws from a tape.

A generator that the model seeded may run through the same numbers again. So each of its draws first
takes a key: the next uniform of a stream that is seeded alike. A new key gets the tape's next draw,
and a known key gets what it got before. That only relabels independent uniforms, so whatever makes
the generator repeat itself makes the steered draws repeat too. Where a repeat can only come from
seeding alike, which is seen, a plain log of the draws does until then, at a third of the cost.

A key is served for one law only. The *law* of a draw is its kind, unless the library makes it from
the generator's bits in some other way, or with other parameters than a location and a scale.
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
from varred_core.draws.shortcuts import Formula, shortcut
from varred_core.draws.sites import EXPONENTIAL, NORMAL, UNIFORM, Kind
from varred_core.draws.tapes import ANYWHERE, Routes, Tape

_MEMORY = 2**18  # scalar draws remembered in one replication: some 40 MB
_ARRAY_VALUES = 16  # as many values in an array take the room of one scalar draw
_LEAST_UNIFORM = 2.0**-54
_Generator = np.random.Generator


@dataclass(slots=True)
class Served:
    """By key, the draws that one replication's seeded generators were given."""

    values: dict[float, Any] = field(default_factory=dict)
    laws: dict[float, Any] = field(default_factory=dict)
    room: int = field(default_factory=lambda: _MEMORY)
    """Past this many, a draw is made from its key, which needs no memory."""
    tangled: bool = False
    """Whether one key was wanted as draws of two laws, whose joint law is then not kept."""

    @property
    def is_full(self) -> bool:
        return len(self.values) >= self.room

    def again(self, key: float, kind: Kind, law: Any) -> Any:
        """What this key got before; or a draw made from the key, if that is not to be had."""
        if key in self.values:
            if self.laws[key] == law:
                return self.values[key]
            self.tangled = True
        return QUANTILE[kind.family](*kind.shapes, key or _LEAST_UNIFORM)


class Feed:
    __slots__ = (
        "exponentials",
        "is_used",
        "keys",
        "log",
        "log_laws",
        "name",
        "normals",
        "routes",
        "served",
        "tape",
        "uniforms",
    )

    def __init__(self, tape: Tape, name: str, routes: dict[Any, Routes] | None = None) -> None:
        self.tape, self.name = tape, name
        self.routes: dict[Any, Routes] = routes or defaultdict(dict, tape.sole_routes())
        self.uniforms, self.normals = self.routes[UNIFORM], self.routes[NORMAL]
        self.exponentials = self.routes[EXPONENTIAL]
        self.keys: Callable[[], float] | None = None
        self.served: Any = None
        self.log: list[Any] | None = None
        self.log_laws: list[Any] = []  # two appends are quicker than making a pair
        self.is_used = False

    @property
    def has_drawn(self) -> bool:
        """Whether a feed with keys has served any draw."""
        return self.is_used or bool(self.log_laws)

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
        for law, value in zip(self.log_laws, log, strict=False):
            key = self.keys()  # type: ignore[misc]
            self.served.values[key], self.served.laws[key] = value, law

    def unsteered(self, uniforms: Callable[[], float]) -> "Feed":
        """A feed whose draws are all made from these numbers."""
        return self.keyed(uniforms, Served(room=0))

    @shortcut(Formula.ONE)
    def one(
        self, routes: Routes, kind: Kind, parameter: Any = None, law: Any = None, depth: int = 2
    ) -> Any:
        """One standard draw for the frame at this depth. This is the hot path."""
        log, served = self.log, self.served
        if served is not None and log is None:
            key, self.is_used = self.keys(), True  # type: ignore[misc]
            if key in served.values or len(served.values) >= served.room:
                return served.again(key, kind, law or kind)
        try:
            if ANYWHERE in routes:
                value = routes[ANYWHERE].pop()
            else:
                frame: Any = _getframe(depth)
                node = routes[id(frame.f_code) + frame.f_lasti]
                while type(node) is dict:
                    frame = frame.f_back
                    node = node[id(frame.f_code) + frame.f_lasti]
                value = (node if type(node) is list else node.stacks[parameter]).pop()
            if served is None:
                return value
        except (LookupError, AttributeError, TypeError):
            value = self.tape.scalar(self.name, routes, kind, parameter, _getframe(depth))
            if log is not None and len(log) > _MEMORY:
                self.log_laws.append(law or kind)
                log.append(value)
                self.remember()
                return value
        if log is not None:
            self.log_laws.append(law or kind)
            log.append(value)
        elif served is not None:
            served.values[key], served.laws[key] = value, law or kind
        return value

    def shaped(self, family: str, shapes: tuple[float, ...], parameter: Any = None) -> Any:
        """One draw from a family with shape parameters: by table if a source keeps them fixed."""
        tape = self.tape
        if (kind := tape.tabled.get((family, shapes))) is None and tape.recording:
            kind = (
                Kind(family, shapes) if tape.has_table(Kind(family, shapes), _getframe(1)) else None
            )
        if kind is not None:
            return self.one(self.routes[kind], kind, parameter, None, 3)
        uniform = self.one(self.uniforms, UNIFORM, (family, shapes), ("inverse", family, shapes), 3)
        return QUANTILE[family](*shapes, uniform)

    def array(self, kind: Kind, shape: tuple[int, ...], *law: Any) -> Array:
        """Standard draws of this shape. The caller must not change them."""
        if not shape:  # as SciPy's `rvs()` asks for one draw
            named = (kind, *map(_comparable, law)) if law else None
            return np.array(self.one(self.routes[kind], kind, None, named), float)
        if self.keys is None:
            return self.tape.array(self.name, kind, shape, _getframe(1))
        self.remember()
        key, served, count, self.is_used = self.keys(), self.served, math.prod(shape), True
        law = (shape, kind, *map(_comparable, law))
        if key in served.values:
            if served.laws[key] == law:
                return served.values[key]  # type: ignore[no-any-return]
            served.tangled = True
        if key in served.values or served.is_full:
            uniforms = open_uniforms(_Generator(np.random.PCG64(int(key * 2**53))), count, 1)
            return QUANTILES[kind.family](*kind.shapes, uniforms).reshape(shape)
        values = self.tape.array(self.name, kind, shape, _getframe(1))
        served.values[key], served.laws[key] = values, law
        served.room -= count // _ARRAY_VALUES
        return values


def _comparable(part: Any) -> Any:
    return (part.shape, part.tobytes()) if isinstance(part, np.ndarray | np.generic) else part
