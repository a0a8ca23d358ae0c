"""Proxies for NumPy's `Generator` and `RandomState`, whose own methods cannot be hooked.

In a replication a proxy hands each call to what stands behind its original there. In any other
thread, and after the run, it hands it to the original.
"""

import copy
import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core.capture.replication import Replication, StandIn
from varred_core.capture.seeds import Seed, size_of, state_digest, words_of
from varred_core.capture.threads import here
from varred_core.draws.feeds import Feed
from varred_core.draws.generator import PlannedGenerator, PlannedLegacy
from varred_core.draws.shortcuts import Formula, shortcut
from varred_core.draws.source import DrawSource

Generator: Any = np.random.Generator
RandomState: Any = np.random.RandomState
_default_rng = np.random.default_rng
_STEERED = frozenset(
    name
    for name in dir(PlannedLegacy)
    if not name.startswith("_")
    and getattr(PlannedLegacy, name) is not getattr(DrawSource, name, None)
)
_STATE = frozenset({"get_state", "set_state", "__reduce__", "__getstate__", "__setstate__"})


class _PassesForBase(type):
    """Lets a proxy class take NumPy's own name: `isinstance` and other threads see no change."""

    base: Any

    def __instancecheck__(cls, instance: Any) -> bool:
        return cls.__subclasscheck__(type(instance))

    def __subclasscheck__(cls, subclass: type) -> bool:
        return type.__subclasscheck__(vars(cls).get("base", cls), subclass)

    def __call__(cls, *arguments: Any, **named: Any) -> Any:
        if "base" not in vars(cls):  # the user's subclass
            return super().__call__(*arguments, **named)
        original = cls.base(*arguments, **named)
        if (run := here.replication) is None:
            return original
        return cls.adopt(run, original, *arguments, *named.values())  # type: ignore[attr-defined]

    def of(cls, original: Any, name: str = "") -> Any:
        proxy = cls.base.__new__(cls)
        cls.base.__init__(proxy, original._bit_generator)
        proxy._original, proxy._name = original, name
        return proxy


@dataclass(slots=True)
class _Backing:
    original: Any
    numpy: Any
    """NumPy's own generator: the original if that is new, and otherwise a stand-in."""
    steered: Any = None


class _Unseeded:
    """A RandomState that is seeded only for a draw that is not steered, since seeding is slow."""

    def __init__(self, run: Replication, numpy: Any, seed: Callable[[], int]) -> None:
        self._run, self._numpy, self._seed = run, numpy, seed
        self._bit_generator = numpy._bit_generator

    @functools.cached_property
    def seeded(self) -> Any:
        self._run.generators[id(self)] = self  # so that it does not last into the next row
        self._numpy.seed(words_of(self._seed()))
        return self._numpy

    def __getattr__(self, name: str) -> Any:
        return getattr(self.seeded, name)


class GeneratorProxy(Generator, metaclass=_PassesForBase):  # type: ignore[misc]
    base = Generator
    _bound: Any = None
    """In the replication that made it, the generator whose methods it takes for its own."""

    @classmethod
    def adopt(cls, run: Replication, original: Any, given: Any) -> Any:
        """The proxy for a generator that the model has just made from `given`."""
        bits, origin = original.bit_generator, run.origin()
        seed, is_new = _seed_of(run, bits, given), _is_new(run, given)
        replacement = _replacement(run, origin, seed, given) if is_new else None
        numpy = original if replacement is None else Generator(type(bits)(replacement))
        feed = _feed(run, origin, seed, numpy, given)
        steered = None if feed is None else PlannedGenerator(numpy, feed, run)
        run.generators[id(original)] = _Backing(original, numpy, steered)
        proxy = cls.of(original, origin)
        if steered is not None:
            proxy._bound = steered
            run.bindings.append(proxy._unbind)
        return proxy

    def _unbind(self) -> None:
        if (steered := self._bound) is not None:
            steered.stop_steering()
            self.__dict__ = {"_original": self._original, "_name": self._name}

    def _target(self, method: str) -> Any:
        if self._bound is not None and method in _STEERED:
            setattr(self, method, getattr(self._bound, method))
        elif method in _STATE:
            return Generator(self.bit_generator)
        if (run := here.replication) is None:
            return self._original
        if (backing := run.generators.get(id(self._original))) is None:
            if (stand_in := run.stand_in(self._name)) is None:
                backing = _copied(run, self._original, self._name)
            else:
                numpy = Generator(type(self._original.bit_generator)(stand_in.seed()))
                steered = stand_in.feed and PlannedGenerator(numpy, stand_in.feed, run)
                backing = _Backing(self._original, numpy, steered)
                run.watch(stand_in.feed, numpy._bit_generator, state_digest)
            backing = run.generators.setdefault(id(self._original), backing)
        return backing.steered or backing.numpy

    @property
    def bit_generator(self) -> Any:
        if type(self) is not GeneratorProxy:
            return self._bit_generator
        if (run := here.replication) is not None and type(self._target("")) is Generator:
            run.has_exposed = True
            run.seen.read.add(self._name)
        bits = self._target("").bit_generator
        self._unbind()
        return bits


class RandomStateProxy(RandomState, metaclass=_PassesForBase):  # type: ignore[misc]
    __slots__ = "__dict__", "_original"  # a slot, since every draw reads it
    base = RandomState
    _bound = None  # it can be seeded again, so each call must look for its generator

    @classmethod
    def adopt(cls, run: Replication, original: Any, given: Any = None) -> Any:
        backing = run.generators[id(original)] = _Backing(original, original)
        return cls.of(original, _seeded(run, backing, given))

    @property
    def _bit_generator(self) -> Any:
        """Compiled samplers, some of SciPy's among them, draw from this."""
        owner = self._target("get_state") if type(self) is RandomStateProxy else self
        return RandomState._bit_generator.__get__(owner)

    def seed(self, seed: Any = None) -> None:
        if type(self) is not RandomStateProxy or (run := here.replication) is None:
            RandomState.seed(getattr(self, "_original", self), seed)
            return
        if type(self._backing(run).numpy._bit_generator) is not np.random.MT19937:
            raise TypeError("can only re-seed a MT19937 BitGenerator")  # as NumPy does
        self._reseed(run, seed)

    def _reseed(self, run: Replication, seed: Any) -> None:
        backing = self._backing(run)
        given = words_of(run.entropy("unseeded")) if seed is None else seed
        run.retire(backing.steered and backing.steered._feed)
        if type(bits := backing.numpy._bit_generator) is np.random.MT19937:
            backing.numpy.seed(given)
            _seeded(run, backing, given)
        else:
            bits.state = type(bits)(given).state
            self._rebuild(run, bits)

    def _rebuild(self, run: Replication, bits: Any) -> None:
        """For the rest of the replication, it draws from this bit generator."""
        backing = run.generators[id(self._original)] = _Backing(self._original, RandomState(bits))
        _seeded(run, backing, bits)

    def _backing(self, run: Replication) -> Any:
        """With a generator that is ready for any use."""
        backing = run.generators.get(id(self._original)) or self._stand_in(run)
        if type(backing.numpy) is _Unseeded:
            backing.numpy = backing.numpy.seeded
        return backing

    def _stand_in(self, run: Replication) -> Any:
        if (stand_in := run.stand_in(self._name)) is None:
            backing = _copied(run, self._original, self._name)
        else:
            numpy, feed = self._state_for(run, stand_in), stand_in.feed
            backing = _Backing(self._original, numpy, feed and PlannedLegacy(numpy, feed, run))
            run.watch(feed, numpy._bit_generator, state_digest)
            run.lasting += type(numpy) is _Unseeded
        return run.generators.setdefault(id(self._original), backing)

    def _state_for(self, run: Replication, stand_in: StandIn) -> Any:
        if (kind := type(self._original._bit_generator)) is not np.random.MT19937:
            return RandomState(kind(stand_in.seed()))
        unseeded = _Unseeded(run, run.spare(id(self._original), RandomState), stand_in.seed)
        is_watched = stand_in.feed is None or stand_in.feed.keys is not None
        return unseeded.seeded if is_watched else unseeded

    def _target(self, method: str) -> Any:
        if (run := here.replication) is None:
            return self._original
        backing = run.generators.get(id(self._original)) or self._stand_in(run)
        if method in _STEERED and backing.steered:
            return backing.steered
        backing = self._backing(run)
        if method in _STATE:
            run.has_exposed = True
            run.seen.read.add(self._name)
            if isinstance(steered := backing.steered, DrawSource):
                run.exposed(steered)
                backing.steered = None
        return backing.numpy


def _seeded(run: Replication, backing: _Backing, given: Any) -> str:
    """Steer a RandomState that has just been seeded, if its seed is random. Returns its origin."""
    origin, seed = run.origin(), _seed_of(run, backing.numpy._bit_generator, given)
    replacement = _replacement(run, origin, seed, given) if _is_new(run, given) else None
    if replacement is not None:
        backing.numpy = RandomState(words_of(replacement))
    feed = _feed(run, origin, seed, backing.numpy, given)
    backing.steered = None if feed is None else PlannedLegacy(backing.numpy, feed, run)
    return origin


def _copied(run: Replication, original: Any, name: str) -> _Backing:
    numpy = copy.deepcopy(original)
    run.note_copy(name, functools.partial(pickle.dumps, numpy._bit_generator))
    return _Backing(original, numpy)


def _replacement(run: Replication, origin: str, seed: Seed, given: Any) -> int | None:
    """A bit generator may be wrapped again, so it is seeded in place, once, and put back later."""
    if not isinstance(given, np.random.BitGenerator):
        return run.replacement(origin, seed)
    is_first_use = id(given) not in run.generators
    replacement = run.replacement(origin, seed) if is_first_use else None
    if is_first_use and (run.tape.recording or replacement is not None):
        run.generators[id(given)] = given
        run.seen.restorers.append(functools.partial(setattr, given, "state", given.state))
    if replacement is not None:
        given.state = type(given)(replacement).state
    return None


def _is_new(run: Replication, given: Any) -> bool:
    """False if it may be a copy of a state that the model has seen, which nothing may change."""
    return not (
        run.has_exposed and isinstance(given, np.random.BitGenerator | np.random.SeedSequence)
    )


def _feed(run: Replication, origin: str, seed: Seed, numpy: Any, given: Any) -> Feed | None:
    """A bit generator that the model holds can be set back at any time, so it gives the keys."""
    keys = numpy.random if isinstance(given, np.random.BitGenerator) else None
    feed = run.seeded(origin, seed, keys, steerable=_is_new(run, given))
    run.watch(feed, numpy._bit_generator, state_digest)
    return feed


def _seed_of(run: Replication, bits: Any, given: Any) -> Seed:
    is_bare = isinstance(given, np.random.BitGenerator)
    start = bits.seed_seq if is_bare or given is None else given
    identity = state_digest(bits)
    if is_bare and start is not None and (first := state_digest(type(bits)(start))) != identity:
        # It was advanced, jumped or set, so its SeedSequence no longer tells where it is.
        run.note_moved_on(first)
        start = None
    handed_on = is_bare or bool(getattr(start, "spawn_key", ()))
    return Seed(identity, identity if start is None else size_of(start), handed_on)


def _forwarding(proxy: Any, method: str) -> Callable[..., Any]:
    own = getattr(proxy.base, method)

    @functools.wraps(own)
    def forward(self: Any, *arguments: Any, **named: Any) -> Any:
        if type(self) is not proxy:
            return own(self, *arguments, **named)
        return getattr(self._target(method), method)(*arguments, **named)

    quicken = shortcut(Formula.FORWARDED, method, here=here, base=proxy)
    return quicken(forward) if method in _STEERED else forward


def _identity(generator: Any) -> int:
    return id(getattr(generator, "_original", generator))


for _proxy in (GeneratorProxy, RandomStateProxy):
    # A proxy finds what its original is the key to.
    _proxy.__eq__ = lambda self, other: _identity(self) == _identity(other)  # type: ignore[method-assign]
    _proxy.__hash__ = lambda self: object.__hash__(getattr(self, "_original", self))  # type: ignore[method-assign]
    for _method in set(dir(_proxy.base)) - set(vars(_proxy)):
        if not _method.startswith("_") or _method in (*_STATE, "__str__"):
            setattr(_proxy, _method, _forwarding(_proxy, _method))


def default_rng(seed: Any = None) -> Any:
    """`numpy.random.default_rng`."""
    if (run := here.replication) is None or isinstance(seed, Generator | RandomState):
        return _default_rng(seed)
    return GeneratorProxy.adopt(run, _default_rng(seed), seed)
