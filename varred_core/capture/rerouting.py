"""What to replace, and by what, so that a model's draws reach its replication."""

import functools
import importlib
import itertools
import os
import random
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from sys import _getframe
from types import BuiltinMethodType, MethodType
from typing import Any

import numpy as np
from numpy.random import bit_generator, mtrand
from scipy import stats

from varred_core.capture import patches, proxies, stdlib, subclasses
from varred_core.capture.clues import listed_seeds
from varred_core.capture.compilers import make_way_for_numba
from varred_core.capture.patches import ABSENT, Patch
from varred_core.capture.proxies import (
    Generator,
    GeneratorProxy,
    RandomState,
    RandomStateProxy,
)
from varred_core.capture.reach import MOST_ITEMS, Place, Reach, package_globals
from varred_core.capture.seeds import digest
from varred_core.capture.threads import here, start_thread
from varred_core.draws import frames

_GLOBAL_RANDOM: Any = vars(random)["_inst"]
_GLOBAL_NUMPY: Any = vars(mtrand)["_rand"]
GLOBAL_NAMES = _RANDOM_NAME, _NUMPY_NAME = "random", "np.random"
_NUMPY_PROXY = RandomStateProxy.of(_GLOBAL_NUMPY, _NUMPY_NAME)
_randbits, _urandom = vars(bit_generator)["randbits"], os.urandom
_numpys_seed = np.random.seed
NUMPYS_ENTROPY = Place(vars(bit_generator), "randbits", _randbits)
_STATE_SETTING_NAMES = frozenset(
    {"seed", "setstate", "set_state", "__setstate__", "bit_generator", "set_bit_generator", "spawn"}
)
_MAKING_NAMES = frozenset(
    {"Random", "RandomState", "default_rng", "Generator", "copy", "deepcopy", "load", "loads"}
)
_TELLTALE_NAMES = frozenset({"random", "rvs", "sample", "resample", "urandom", "secrets"})


def _entropy(bits: int) -> Any:
    """Where NumPy gets the seed of a generator that is given none."""
    run = here.replication
    return _randbits(bits) if run is None else digest(run.entropy("unseeded"))


def _system_entropy(size: int, /) -> bytes:
    if here.replication is not None and here.entropy_requests == []:
        here.entropy_requests.append(frames.users_line(_getframe()))
    return _urandom(size)


@contextmanager
def system_entropy_requests() -> Iterator[list[str]]:
    """Gets the first line, if any, at which a replication asks the system for random bytes."""
    outer, here.entropy_requests = here.entropy_requests, []
    try:
        yield here.entropy_requests
    finally:
        here.entropy_requests = outer


def _seed(seed: Any = None) -> None:
    """`np.random.seed`, which unlike the method takes any kind of bit generator."""
    if here.replication is None:
        _numpys_seed(seed)
    else:
        _NUMPY_PROXY._reseed(here.replication, seed)


def _set_bit_generator(bitgen: Any) -> None:
    if (run := here.replication) is None:
        RandomState.__init__(_GLOBAL_NUMPY, bitgen)
    else:
        _NUMPY_PROXY._rebuild(run, bitgen)


def _get_bit_generator() -> Any:
    return _NUMPY_PROXY._bit_generator


SUBSTITUTES: tuple[tuple[Any, Any], ...] = (
    (np.random.default_rng, proxies.default_rng),
    (Generator, GeneratorProxy),
    (RandomState, RandomStateProxy),
    (_GLOBAL_NUMPY, _NUMPY_PROXY),
    (np.random.seed, _seed),
    (mtrand.set_bit_generator, _set_bit_generator),
    (mtrand.get_bit_generator, _get_bit_generator),
    (_urandom, _system_entropy),
)
_GLOBAL_KINDS = frozenset(
    {Generator, RandomState, MethodType, BuiltinMethodType, type, type(np.random.default_rng)}
)


class Rerouting:
    """The patches for one model. They are found anew in each process that it is sent to."""

    def __init__(
        self, model: Any, globals_sent: tuple[Any, Any] | None = None, imports: Iterable[str] = ()
    ) -> None:
        self.model, self.imports = model, set(imports)
        """The packages that the model imports when it is first called, with their generators."""
        _import(self.imports)
        self.kept: dict[int, tuple[str, Any]] = {id(_GLOBAL_RANDOM): (_RANDOM_NAME, _GLOBAL_RANDOM)}
        self._substitutes = {id(original): substitute for original, substitute in SUBSTITUTES}
        self._names = Counter[str]()
        self.older: dict[str, Any] = {}
        """By name, the generators that were made beforehand, but for the global ones."""
        if globals_sent is not None:
            self.kept[id(globals_sent[0])] = _RANDOM_NAME, _GLOBAL_RANDOM
            self._substitutes[id(globals_sent[1])] = _NUMPY_PROXY
        with patches.known() as already:
            reach = Reach(Place(vars(self), "model", model))
            places = [
                *reach.places,
                *(package_globals(_GLOBAL_KINDS) if reach.meets_packages else ()),
            ]
            # The model could set the state of a bit generator that it holds, unseen by a proxy.
            self._held = {id(place.value) for place in places if _is_bit_generator(place.value)}
            self._patches = [
                *self.patches_for(places),
                *(already[id(place.value)] for place in places if id(place.value) in already),
            ]
        _import(reach.names & {"numba"})  # which notes NumPy's names as it is imported
        self.may_draw = bool(
            self._patches or self._names or reach.meets_packages or reach.names & _TELLTALE_NAMES
        )
        """False if nothing that the model reaches suggests a generator of its own."""
        self.may_set_states = _may_set_states(reach, keeps_generators=bool(self.older))
        """False if nothing that it reaches can set or replace a generator that outlasts a call."""
        self.lasting = [_GLOBAL_RANDOM, _GLOBAL_NUMPY, *self.older.values(), *(globals_sent or ())]
        """The generators that outlast a replication."""
        self.to_the_globals = list(_off_the_copies(places, globals_sent or ()))
        """On a worker, the patches that point imported names back at the real global generators."""
        self.listed_seeds = listed_seeds(reach.places)
        self._original_model = model

    def __reduce__(self) -> tuple[Any, ...]:
        # A name imported from `random` travels with a copy of the global generator. That same
        # copy arrives here, and is known for what it is.
        return Rerouting, (
            self._original_model,
            (_GLOBAL_RANDOM, _GLOBAL_NUMPY),
            sorted(self.imports),
        )

    def installed(self) -> AbstractContextManager[None]:
        make_way_for_numba()
        # Found only under the lock: another thread may be about to take its own hooks out.
        hooks = (patch for kind in subclasses.subclasses() for patch in _subclass_patches(kind))
        return patches.applied(itertools.chain(_common_patches(), hooks, self._patches))

    def patches_for(self, places: Iterable[Place]) -> Iterator[Patch]:
        for place in places:
            replacement = self._substitute(place.value, place.key)
            if replacement is not place.value and place.holder is not None:
                yield Patch(place, replacement)

    def _substitute(self, thing: Any, key: Any) -> Any:
        """The thing itself, or its like with hooks and proxies in place of generators."""
        kind = type(thing)
        if id(thing) in self._substitutes:
            return self._substitutes[id(thing)]
        if kind in (Generator, RandomState) and id(thing._bit_generator) not in self._held:
            proxy = GeneratorProxy if kind is Generator else RandomStateProxy
            return self._substitutes.setdefault(id(thing), proxy.of(thing, self._name(thing, key)))
        if issubclass(kind, random.Random) and id(thing) not in self.kept:
            self.kept[id(thing)] = self._name(thing, key), thing
        if kind in (MethodType, BuiltinMethodType):
            return self._rebound(thing, key)
        if kind is tuple or (issubclass(kind, tuple) and hasattr(kind, "_make")):
            items = [self._substitute(item, key) for item in thing[:MOST_ITEMS]]
            if any(new is not old for new, old in zip(items, thing, strict=False)):
                return tuple.__new__(kind, (*items, *thing[MOST_ITEMS:]))
        if kind is functools.partial:
            call = thing.func, *thing.args
            if (rerouted := self._substitute(call, key)) is not call:
                partial = functools.partial(*rerouted)
                partial.__setstate__((rerouted[0], rerouted[1:], thing.keywords, None))  # type: ignore[attr-defined]
                return partial
        return thing

    def _rebound(self, method: Any, key: Any) -> Any:
        owner, name = method.__self__, getattr(method, "__name__", "")
        if not issubclass(type(owner), random.Random | Generator | RandomState):
            return method
        if (proxy := self._substitute(owner, key)) is not owner:
            return getattr(proxy, name, method)
        if not isinstance(owner, random.Random) or isinstance(owner, random.SystemRandom):
            return method
        function = getattr(method, "__func__", None)
        if name in stdlib.HOOKS and function in (None, stdlib.ORIGINAL[name]):
            return MethodType(stdlib.HOOKS[name], owner)
        hook = subclasses.hook_for(function) if name == "random" else None
        return method if hook is None else MethodType(hook, owner)

    def _name(self, generator: Any, key: Any) -> str:
        self._names[stem := str(key)] += 1
        self.older[name := f"{stem} #{self._names[stem]}"] = generator
        return name


def _may_set_states(reach: Reach, *, keeps_generators: bool) -> bool:
    """By the names in its code, and those of the functions that it holds under other names."""
    held = (place.value for place in reach.places if type(place.value) in _GLOBAL_KINDS)
    names = reach.names | {getattr(thing, "__name__", "") for thing in held}
    is_unread = reach.meets_packages or reach.imports_later
    return is_unread or bool(
        names & _STATE_SETTING_NAMES or (keeps_generators and names & _MAKING_NAMES)
    )


def _off_the_copies(places: Iterable[Place], copies: Iterable[Any]) -> Iterator[Patch]:
    reals = dict(zip(map(id, copies), (_GLOBAL_RANDOM, _GLOBAL_NUMPY), strict=False))
    for place in places if reals else ():
        is_method = type(place.value) in (MethodType, BuiltinMethodType)
        if is_method and place.holder is not None and id(place.value.__self__) in reals:
            yield Patch(place, getattr(reals[id(place.value.__self__)], place.value.__name__))


def _import(packages: Iterable[str]) -> None:
    for package in packages:
        with suppress(ImportError):
            importlib.import_module(package)


def _is_bit_generator(thing: Any) -> bool:
    return issubclass(type(thing), np.random.BitGenerator)


def _class_patch(kind: type, name: str, hook: Any) -> Patch:
    return Patch(Place(kind, name, vars(kind).get(name, ABSENT)), hook)


def _subclass_patches(kind: type) -> list[Patch]:
    return [_class_patch(kind, name, hook) for name, hook in subclasses.hooks_for(kind).items()]


_init_subclass = vars(random.Random)["__init_subclass__"].__func__


def _new_subclass(kind: type, /, **named: Any) -> None:
    """`Random.__init_subclass__`, for a class that is defined or imported in a replication."""
    _init_subclass(kind, **named)
    if here.replication is not None:
        patches.apply(_subclass_patches(kind))


def _random_state_of(law: Any) -> Any:
    if (state := vars(law).get("_random_state", ABSENT)) is ABSENT:
        raise AttributeError("_random_state")
    return _NUMPY_PROXY if state is _GLOBAL_NUMPY and here.replication else state


def _set_random_state(law: Any, state: Any) -> None:
    vars(law)["_random_state"] = _GLOBAL_NUMPY if state is _NUMPY_PROXY else state


@functools.cache
def _common_patches() -> list[Patch]:
    """Those of `random`, `np.random` and SciPy's distributions, which every model gets."""
    spaces = vars(random), vars(np.random)
    places = [
        *(Place(space, *item) for space in spaces for item in space.items()),
        Place(vars(mtrand), "_rand", _GLOBAL_NUMPY),
        Place(vars(os), "urandom", _urandom),
    ]
    # Each of SciPy's distributions holds the global generator. Their base classes speak for all.
    bases = (type(law).__mro__[-2] for law in (stats.norm, stats.multivariate_normal))
    random_state = property(_random_state_of, _set_random_state)
    return [
        *Rerouting(None).patches_for(places),
        *(_class_patch(base, "_random_state", random_state) for base in bases),
        *(_class_patch(random.Random, name, hook) for name, hook in stdlib.HOOKS.items()),
        _class_patch(random.Random, "__init_subclass__", classmethod(_new_subclass)),
        _class_patch(threading.Thread, "start", start_thread),
        Patch(NUMPYS_ENTROPY, _entropy),
    ]
