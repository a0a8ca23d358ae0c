"""Hooks for subclasses of `random.Random` that make their uniforms themselves, as MRG32k3a does.

How such a class is seeded is its own affair. So its first number stands for its seed, and it is
steered only if a copy of it gives what look like independent uniforms.
"""

import copy
import functools
import random
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numpy as np
from scipy import stats

from varred_core.capture.replication import Replication
from varred_core.capture.seeds import Seed, digest
from varred_core.capture.stdlib import Backing, Random, backing_of, has_usual_methods
from varred_core.capture.threads import here
from varred_core.draws.sites import UNIFORM

_TESTED = 2**14  # draws: they show a distribution function that is 2% off
_CELLS = 16  # on each side of the square in which successive draws are counted
_LEVEL = 1e-5  # of each test
_MOST_TIES = 3  # by chance, among that many numbers of 31 bits
_DIGITS = 12  # of a first number: those that 1 - (1 - u) keeps


def subclasses(parent: Any = Random) -> Iterator[type]:
    for kind in parent.__subclasses__():
        if not issubclass(kind, random.SystemRandom):
            yield kind
            yield from subclasses(kind)


def hooks_for(kind: type) -> dict[str, Callable[..., Any]]:
    """By name, the hooks for the methods of this very class."""
    own = vars(kind)
    if (hook := hook_for(own.get("random"))) is None:
        return {}
    restarts = (name for name in ("__init__", "seed", "setstate") if name in own)
    return {"random": hook} | {name: _restarting(own[name], name) for name in restarts}


def hook_for(method: Any) -> Callable[..., Any] | None:
    """None for a `random` that is built on its parent's, since that one is steered already."""
    if not isinstance(method, FunctionType) or hasattr(method, "look_at"):
        return None
    if "super" in method.__code__.co_names:
        return None

    @functools.wraps(method)
    def hook(self: Any, *arguments: Any, **named: Any) -> Any:
        run = here.replication
        if run is None or arguments or named:
            return method(self, *arguments, **named)
        if getattr(type(self).random, "__wrapped__", None) is not method:
            return method(self)
        backing = run.generators.get(id(self)) or backing_of(run, self)
        if backing.own_random is None:
            _look_at(method, run, backing)
        assert backing.own_random is not None
        return backing.own_random()

    hook.look_at = functools.partial(_look_at, method)  # type: ignore[attr-defined]
    return hook


def _restarting(method: Any, name: str) -> Callable[..., Any]:
    """After this method, the generator is looked at afresh."""

    @functools.wraps(method)
    def hook(self: Any, *arguments: Any, **named: Any) -> Any:
        if (run := here.replication) is not None:
            if name == "__init__":
                run.generators.setdefault(id(self), Backing(self, lambda: self))
            backing = backing_of(run, self)
            backing.own_random = backing.inverter = None
            backing.origin = run.origin()
        return method(self, *arguments, **named)

    return hook


def _look_at(method: Any, run: Replication, backing: Backing) -> None:
    generator = backing.generator
    kind = type(generator).__qualname__
    origin = backing.origin or f"{kind} {run.kept.get(id(generator), ('',))[0]}"
    restore = run.restorer(generator) if backing.state is not generator else None
    pending = [first := method(generator)]

    def native() -> Any:
        return pending.pop() if pending else method(generator)

    backing.own_random = native
    if restore and run.tape.recording:
        run.seen.restorers.append(restore)
    if type(first) is not float or not 0 <= first < 1:
        run.seen.other_laws.add(kind)
        return
    if run.tape.recording and origin not in run.seeds.uniform:
        run.seeds.uniform[origin] = _gives_uniforms(method, generator)
    # A generator that gives 1 - u for another's u is its antithetic twin, unknown to the feeds.
    run.note_moved_on(digest(round(1 - first, _DIGITS)))
    seed = Seed(digest(round(first, _DIGITS)), int(first * 2**53))
    if not (is_uniform := run.seeds.uniform.get(origin, False)):
        run.seen.other_laws.add(kind)
    steerable = is_uniform or run.has_seeded(seed.identity)
    feed = run.seeded(origin, seed, native, steerable=steerable)
    if (feed := feed or run.resumed(origin, first, native)) is not None:
        backing.own_random = lambda: feed.one(feed.uniforms, UNIFORM, None, None, 3)
        backing.inverter = feed if has_usual_methods(generator) else None
        if restore and not run.tape.recording:
            run.seen.restorers.append(restore)


def _copy_of(generator: Any) -> Any:
    """`Random`'s own way of copying would lose a subclass's attributes."""
    if hasattr(generator, "__deepcopy__"):
        return copy.deepcopy(generator)
    twin, twister = generator.__new__(type(generator)), Random.__base__
    vars(twin).update(copy.deepcopy(vars(generator)))
    twister.setstate(twin, twister.getstate(generator))
    return twin


def _gives_uniforms(method: Any, generator: Any) -> bool:
    """Whether a copy's next draws are uniform, untied, and just as even as chance is."""
    run, here.replication = here.replication, None
    try:
        twin = _copy_of(generator)
        draws = np.array([method(twin) for _ in range(_TESTED)], float)
    except Exception:  # it cannot be copied, or it runs out: then it keeps its real numbers
        return False
    finally:
        here.replication = run
    if not ((draws >= 0) & (draws < 1)).all() or len(np.unique(draws)) < _TESTED - _MOST_TIES:
        return False
    cells = (draws * _CELLS).astype(int)
    pairs = np.bincount(cells[::2] * _CELLS + cells[1::2], minlength=_CELLS**2)
    evenness = stats.chisquare(pairs).pvalue
    return bool(stats.kstest(draws, "uniform").pvalue > _LEVEL and _LEVEL < evenness < 1 - _LEVEL)
