"""Hooks for the methods of `random.Random`, and so for the functions of `random`.

Steering `random` itself steers every method that is built on it. Those that reject or pair their
uniforms are replaced by inversion too, so that a larger coordinate gives a larger draw.
"""

import functools
import math
import numbers
import random as random_module
import sys
from collections.abc import Callable
from sys import _getframe
from typing import Any

from varred_core.capture.replication import Replication
from varred_core.capture.seeds import Seed, size_of, twister_digest
from varred_core.capture.threads import here
from varred_core.draws.feeds import Feed
from varred_core.draws.shaped import LARGEST_COUNT
from varred_core.draws.shortcuts import Formula, shortcut
from varred_core.draws.sites import EXPONENTIAL, NORMAL, UNIFORM
from varred_core.draws.tapes import ANYWHERE

Random: Any = random_module.Random
ORIGINAL: dict[str, Any] = {}
HOOKS: dict[str, Callable[..., Any]] = {}
_random, _getrandbits = Random.random, Random.getrandbits
_shortcut = functools.partial(shortcut, here=here, base=Random)
_REAL = (float, int)
_STANDARD_INTEGERS = Random._randbelow_with_getrandbits, Random._randbelow_without_getrandbits


class Backing:
    """What stands behind one `Random` object in a replication."""

    __slots__ = ("_state", "feed", "generator", "inverter", "make_state", "origin", "own_random")

    def __init__(self, generator: Any, make_state: Callable[[], Any]) -> None:
        self.generator, self.make_state, self._state = generator, make_state, None
        self.feed: Feed | None = None
        """Steers the twister's uniforms."""
        self.inverter: Feed | None = None
        """Steers the other methods, where those have their usual laws."""
        self.own_random: Callable[[], Any] | None = None
        """A subclass's own `random`, steered or not, once it has been looked at."""
        self.origin = ""
        """Where such a subclass was last made or seeded."""

    @property
    def state(self) -> Any:
        """The Mersenne Twister that it draws from: itself if it is new, and otherwise a stand-in.

        To seed one takes as long as dozens of draws, and most replications never use theirs.
        """
        if self._state is None:
            self._state = self.make_state()
        return self._state

    def steer(self, feed: Feed | None) -> None:
        self.feed = feed
        if type(self.generator).random in (random, _random):
            self.inverter = feed if has_usual_methods(self.generator) else None


def has_usual_methods(generator: Any) -> bool:
    """Whether `random` is all that its class may have changed of how the other methods draw."""
    kind = type(generator)
    return (
        kind.getrandbits in (getrandbits, _getrandbits)
        and kind._randbelow in _STANDARD_INTEGERS
        and "random" not in vars(generator)
    )


def backing_of(run: Replication, generator: Any) -> Backing:
    """A generator that the replication has not met was made earlier, and gets a stand-in."""
    if (backing := run.generators.get(id(generator))) is None:
        name, original = run.kept.get(id(generator), ("", generator))
        if original is not generator:
            backing = backing_of(run, original)
        else:
            backing, run.seen.stdlib = _stand_in(run, generator, name), True
        backing = run.generators.setdefault(id(generator), backing)
    return backing  # type: ignore[no-any-return]


def _stand_in(run: Replication, generator: Any, name: str) -> Backing:
    stand_in = run.stand_in(name)

    def make_state() -> Any:
        state = Random.__new__(Random)
        run.generators[id(state)] = backing
        if stand_in is None:
            Random.__base__.setstate(state, Random.__base__.getstate(generator))
            state.gauss_next = getattr(generator, "gauss_next", None)
        else:
            ORIGINAL["seed"](state, stand_in.seed())
        return state

    backing = Backing(generator, make_state)
    if stand_in is None:
        run.note_copy(name, functools.partial(ORIGINAL["getstate"], backing.state))
    else:
        backing.steer(stand_in.feed)
        if stand_in.feed is None or stand_in.feed.keys is not None:
            run.watch(stand_in.feed, backing.state, twister_digest)
        else:
            run.lasting += type(generator) is Random
    return backing


def _hook(method: Callable[..., Any]) -> Callable[..., Any]:
    ORIGINAL[method.__name__] = original = getattr(Random, method.__name__)
    HOOKS[method.__name__] = functools.wraps(original, assigned=("__doc__",))(method)
    return method


@_shortcut(Formula.ITS_FEED)
def _inverter(generator: Any) -> Feed | None:
    if (run := here.replication) is None:
        return None
    backing: Backing | None = run.latest
    if backing is None or backing.generator is not generator:
        backing = run.latest = run.generators.get(id(generator)) or backing_of(run, generator)
    if backing.inverter is None and backing.own_random is None:
        look_at = getattr(type(generator).random, "look_at", None)
        if look_at is not None:
            look_at(run, backing)
    return backing.inverter


@_hook
@_shortcut(Formula.STANDARD, UNIFORM)
def random(self: Any) -> Any:
    if (run := here.replication) is None:
        return _random(self)
    backing = run.latest
    if backing is None or backing.generator is not self:
        backing = run.latest = run.generators.get(id(self)) or backing_of(run, self)
    feed = backing.feed
    if feed is None:
        return _random(backing.state)
    if feed.served is None:  # the commonest draw of all, so `Feed.one` is spelt out
        try:
            if ANYWHERE in (routes := feed.uniforms):
                return routes[ANYWHERE].pop()
            frame = _getframe(1)
            if type(stack := routes[id(frame.f_code) + frame.f_lasti]) is list:
                return stack.pop()
        except LookupError:
            pass
    return feed.one(feed.uniforms, UNIFORM)


@_hook
def getrandbits(self: Any, k: int, /) -> Any:
    if (run := here.replication) is None:
        return _getrandbits(self, k)
    return _getrandbits((run.generators.get(id(self)) or backing_of(run, self)).state, k)


@_hook
def seed(self: Any, a: Any = None, version: int = 2) -> None:
    if (run := here.replication) is None or isinstance(self, random_module.SystemRandom):
        ORIGINAL["seed"](self, a, version)
        return
    if "gauss_next" not in vars(self):  # it is being constructed
        run.latest = run.generators[id(self)] = Backing(self, lambda: self)
        run.seen.stdlib = True
    backing, origin = backing_of(run, self), run.origin()
    given = run.entropy("unseeded") if a is None else a
    run.retire(backing.feed)
    ORIGINAL["seed"](backing.state, given, version)
    known = Seed(twister_digest(backing.state), size_of(given))
    if (replacement := run.replacement(origin, known)) is not None:
        ORIGINAL["seed"](backing.state, replacement)
    backing.steer(run.seeded(origin, known))
    run.watch(backing.feed, backing.state, twister_digest)


@_hook
def __setattr__(self: Any, name: str, value: Any) -> None:  # noqa: N807
    """The other methods are built on `random`, and must follow an object that gets its own."""
    if name == "random" and (run := here.replication) is not None:
        backing_of(run, self).inverter = None
    super(Random, self).__setattr__(name, value)


@_hook
def getstate(self: Any) -> Any:
    if (run := here.replication) is None:
        return ORIGINAL["getstate"](self)
    backing = backing_of(run, self)
    if type(self) is Random and id(self) in run.kept:
        run.seen.read.add(run.kept[id(self)][0])
    if backing.feed is not None and backing.own_random is None:
        run.note_exposure(backing.feed)
    backing.steer(None)  # the model may come back to this state, and must find the same numbers
    return ORIGINAL["getstate"](backing.state)


@_hook
def setstate(self: Any, state: Any) -> None:
    if (run := here.replication) is not None:
        backing = backing_of(run, self)
        run.retire(backing.feed)
        backing.steer(None)
        self = backing.state
    ORIGINAL["setstate"](self, state)


@_hook
@_shortcut(Formula.BETWEEN, UNIFORM)
def uniform(self: Any, a: Any, b: Any) -> Any:
    if (feed := _inverter(self)) is None:
        return a + (b - a) * self.random()
    return a + (b - a) * feed.one(feed.uniforms, UNIFORM, (a, b))


@_hook
@_shortcut(Formula.AT_RATE, EXPONENTIAL)
def expovariate(self: Any, lambd: Any = 1.0) -> Any:
    if (feed := _inverter(self)) is None:
        return ORIGINAL["expovariate"](self, lambd)
    return feed.one(feed.exponentials, EXPONENTIAL, lambd) / lambd


@_hook
@_shortcut(Formula.LOCATED, NORMAL)
def normalvariate(self: Any, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
    if (feed := _inverter(self)) is None:
        return ORIGINAL["normalvariate"](self, mu, sigma)
    return mu + feed.one(feed.normals, NORMAL, (mu, sigma)) * sigma


@_hook
@_shortcut(Formula.LOCATED, NORMAL, "gauss")
def gauss(self: Any, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
    if (feed := _inverter(self)) is not None:
        return mu + feed.one(feed.normals, NORMAL, (mu, sigma), "gauss") * sigma
    # It keeps every second normal on the object, where only a stand-in may be changed.
    if (run := here.replication) is not None and type(self).random in (random, _random):
        self = self if "random" in vars(self) else backing_of(run, self).state
    return ORIGINAL["gauss"](self, mu, sigma)


@_hook
@_shortcut(Formula.LOG_LOCATED, NORMAL)
def lognormvariate(self: Any, mu: Any, sigma: Any) -> Any:
    """This and the next would be steered as they are, but by way of a deeper stack."""
    if type(self) is not Random or (feed := _inverter(self)) is None:
        return ORIGINAL["lognormvariate"](self, mu, sigma)
    return math.exp(mu + feed.one(feed.normals, NORMAL, (mu, sigma)) * sigma)


@_hook
def weibullvariate(self: Any, alpha: Any, beta: Any) -> Any:
    if type(self) is not Random or (feed := _inverter(self)) is None:
        return ORIGINAL["weibullvariate"](self, alpha, beta)
    return alpha * (-math.log(1.0 - feed.one(feed.uniforms, UNIFORM))) ** (1.0 / beta)


@_hook
@_shortcut(Formula.GAMMA, "gamma")
def gammavariate(self: Any, alpha: Any, beta: Any) -> Any:
    valid = isinstance(alpha, _REAL) and isinstance(beta, _REAL) and 0 < alpha < math.inf > beta > 0
    if not valid or (feed := _inverter(self)) is None:
        return ORIGINAL["gammavariate"](self, alpha, beta)
    return feed.shaped("gamma", (alpha,), beta) * beta


@_hook
@_shortcut(Formula.BELOW, UNIFORM)
def randrange(self: Any, start: Any, stop: Any = None, *more: Any, **named: Any) -> Any:
    first, last = (0, start) if stop is None else (start, stop)
    plain = not more and not named and type(first) is int and type(last) is int
    if not (plain and 0 < last - first <= LARGEST_COUNT) or (feed := _inverter(self)) is None:
        return ORIGINAL["randrange"](self, start, stop, *more, **named)
    count = last - first
    return first + math.floor(count * feed.one(feed.uniforms, UNIFORM, count, count))


@_hook
@_shortcut(Formula.UP_TO, UNIFORM)
def randint(self: Any, a: Any, b: Any) -> Any:
    is_plain = type(self) is Random and type(a) is int is type(b) and 0 <= b - a < LARGEST_COUNT
    if is_plain and (feed := _inverter(self)) is not None:
        count = b - a + 1
        return a + math.floor(count * feed.one(feed.uniforms, UNIFORM, count, count))
    # Until Python 3.14 it calls `randrange`, which a subclass may have changed.
    is_whole = (
        isinstance(a, numbers.Integral) and isinstance(b, numbers.Integral) and int(a) <= int(b)
    )
    if sys.version_info < (3, 14) or not is_whole or _inverter(self) is None:
        return ORIGINAL["randint"](self, a, b)
    return randrange(self, int(a), int(b) + 1)


@_hook
@_shortcut(Formula.ITEM, UNIFORM)
def choice(self: Any, seq: Any) -> Any:
    if not 0 < (count := len(seq)) <= LARGEST_COUNT or (feed := _inverter(self)) is None:
        return ORIGINAL["choice"](self, seq)
    return seq[math.floor(count * feed.one(feed.uniforms, UNIFORM, count, count))]


class _Bits:
    """Enough of a generator to shuffle with, and no hook in the way of its many draws."""

    _randbelow = Random._randbelow_with_getrandbits

    def __init__(self, state: Any) -> None:
        self.getrandbits = _getrandbits.__get__(state)


@_hook
def shuffle(self: Any, x: Any) -> None:
    if (run := here.replication) is not None and type(self) is Random:
        self = _Bits(backing_of(run, self).state)
    ORIGINAL["shuffle"](self, x)
