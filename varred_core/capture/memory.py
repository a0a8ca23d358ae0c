"""See whether a model keeps anything from one call to the next."""

import copy
import dis
import itertools
import random
import sys
import zlib
from collections import Counter, deque
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import CodeType, FunctionType, GeneratorType
from typing import Any, NamedTuple

import numpy as np

from varred_core.capture.reach import ATOMS, Place, Reach, is_users_code

_LARGEST_ARRAY = 2**16  # bytes; a larger one is compared by its first so many
_NEAREST = 2_000  # places: a look is taken after every call, and must be quick
_NEWEST = 4  # items of a list or a queue that are compared
_DISTORTION, _DEEPEST = 1e6, 3  # how far a kept number is moved, and how deep in an item it may lie
_LASTING = "ATTR", "GLOBAL", "DEREF"  # the kinds of variable that can outlive a call
_TAKING, _ADDING = ("pop", "popleft"), ("append", "appendleft", "extend")
_ITERATORS = frozenset(type(iter(items)) for items in ([0], (0,), range(1), np.empty(1)))
_MUTABLE = _ITERATORS | {list, deque, set, np.ndarray, itertools.count, GeneratorType}


class _Items(NamedTuple):
    length: int
    newest: list[str]


class Memory:
    """The values that the user's own code reaches, as they were after its latest call."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._marks: dict[Hashable, tuple[Place, Any]] = {}
        self._updated: dict[Hashable, Place] = {}
        self._first_lengths: dict[Hashable, int] = {}
        self._growths, self._looks = Counter[Hashable](), 0
        self.changing: dict[Hashable, Place] = {}
        """The places that have been seen to change."""

    def changes(self) -> set[Hashable]:
        """After a call: the places that it changed. The first call may set things up unnoticed."""
        places = Reach(Place(None, "the model", self._model), _NEAREST, into_packages=False).places
        before, self._marks = self._marks, dict(_marked(places))
        if not before:
            only_filled = _only_appended_to(place.value for place in places)
            self._first_lengths = {
                at: mark.length
                for at, (place, mark) in self._marks.items()
                if type(mark) is _Items and place.key not in only_filled
            }
            names = {name for place in places for name in _updated_by(place.value)}
            self._updated = {
                at: place for at, (place, _) in self._marks.items() if place.key in names
            }
            return set()
        changed = {
            address: place
            for address, (place, mark) in self._marks.items()
            if address in before and before[address][1] != mark
        }
        self.changing |= changed
        self._looks += 1
        self._growths.update(at for at in changed if _has_grown(before[at][1], self._marks[at][1]))
        return set(changed)

    def suspects(self) -> set[Hashable]:
        """The places that change, or that the code updates, and that some calls may leave alone.

        A count of the calls is none of them, since any two calls find it different; nor is a cache.
        """
        tallies = {at for at, growths in self._growths.items() if growths == self._looks}
        return set(self._lasting()) - tallies

    def carried(self) -> tuple[str, ...]:
        """The names of the suspects and of the counts, any of which may show only much later."""
        return tuple(sorted({str(place.key) for place in self._lasting().values()}))

    def growing(self, among: Iterable[Hashable]) -> list[tuple[Any, int]]:
        """The lists among these that have grown and may be read, and their first lengths."""
        found = (
            (self._marks[at][0].value, at)
            for at in self._first_lengths.keys() & among
            if at in self._marks
        )
        return [
            (held, self._first_lengths[at])
            for held, at in found
            if type(held) in (list, deque) and len(held) > self._first_lengths[at]
        ]

    def _lasting(self) -> dict[Hashable, Place]:
        caches = {at for at, place in self.changing.items() if isinstance(place.value, dict)}
        places = self._updated | self.changing
        return {at: place for at, place in places.items() if at not in caches}


@contextmanager
def distorted(lists: Iterable[tuple[Any, int]], sign: int) -> Iterator[None]:
    """For the time being, the numbers in each list are far off, from the given item on."""
    lists, originals = list(lists), {}
    try:
        for held, start in lists:
            for at in range(start, len(held)):
                moved = _moved(held[at], sign)
                originals[id(moved)], held[at] = (held[at], moved), moved
        yield
    finally:
        for held, _ in lists:  # what the model has added meanwhile stays
            for at, item in enumerate(list(held)):
                if id(item) in originals:
                    held[at] = originals[id(item)][0]


def _moved(item: Any, sign: int, depth: int = _DEEPEST) -> Any:
    """A copy of an item with its numbers far up or down, and its truths all true or false."""
    kind = type(item)
    if kind in (bool, np.bool_):
        return float(sign > 0)  # an object of its own, which can be found again
    if issubclass(kind, int | float | np.number) or (
        kind is np.ndarray and item.dtype.kind in "iuf"
    ):
        size = min(abs(item), sys.float_info.max) if isinstance(item, int) else abs(item * 1.0)
        return (size + 1.0) * sign * _DISTORTION
    if depth and (kind in (list, tuple) or hasattr(kind, "_make")):
        return getattr(kind, "_make", kind)(_moved(part, sign, depth - 1) for part in item)
    if depth and kind is dict:
        return {key: _moved(part, sign, depth - 1) for key, part in item.items()}
    if depth == _DEEPEST and _is_a_record(item):
        vars(item := copy.copy(item)).update(_moved(vars(item), sign, depth - 1))
    return item


def _is_a_record(item: Any) -> bool:
    """Whether it is a plain object, whose copy shares no resource that needs care."""
    kind: Any = type(item)
    is_plain = kind.__new__ is object.__new__ and not hasattr(kind, "__del__")
    return is_plain and hasattr(item, "__dict__")


def _only_appended_to(things: Iterable[Any]) -> set[str]:
    """The names that the user's functions among these load for nothing but to add items: logs."""
    codes = [f.__code__ for f in things if type(f) is FunctionType and is_users_code(f)]
    filled, read = set[str](), set[str]()
    for code in codes:  # grows as inner functions turn up
        codes += (inner for inner in code.co_consts if type(inner) is CodeType)
        for step, following in itertools.pairwise(_instructions(code)):
            if "LOAD" in step.opname and step.opname != "LOAD_CONST":
                *others, last = step.argval if type(step.argval) is tuple else (step.argval,)
                read.update(others)
                (filled if following.argval in _ADDING else read).add(last)
    return filled - read


def _updated_by(function: Any) -> Iterator[str]:
    """The names that a user's function reads and then assigns to, or whose items it changes."""
    if type(function) is not FunctionType or not is_users_code(function):
        return
    first_use: dict[str, str] = {}
    steps = _instructions(function.__code__)
    for step, following, third in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False):
        action, _, kind = step.opname.partition("_")
        is_updated = kind in _LASTING and first_use.setdefault(step.argval, action) == "LOAD"
        sets_an_item = type(following.argval) is int and third.opname == "STORE_SUBSCR"
        if is_updated and (action == "STORE" or sets_an_item or following.argval in _TAKING):
            yield step.argval


@lru_cache
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def _marked(places: list[Place]) -> Iterator[tuple[Hashable, tuple[Place, Any]]]:
    generators = {
        id(vars(place.value)) for place in places if issubclass(type(place.value), random.Random)
    }
    for place in places:
        # What a default or a tuple holds cannot be replaced, but it may change within.
        is_fixed = place.holder is None and type(place.value) not in _MUTABLE
        if is_fixed or id(place.holder) in generators or (mark := _mark(place.value)) is None:
            continue
        owner = place.value if place.holder is None else place.holder
        yield (id(owner), place.key), (place, mark)


def _mark(value: Any) -> Any:
    """Something that differs whenever a plain value does; None for what is not watched."""
    kind = type(value)
    if kind in ATOMS or issubclass(kind, np.generic) or kind is itertools.count:
        return value if kind is int else repr(value)
    if kind is np.ndarray:
        head = value.flat[: _LARGEST_ARRAY // max(value.itemsize, 1)]
        return value.shape, zlib.crc32(head.tobytes())
    if kind in (list, deque, tuple):
        newest = itertools.islice(reversed(value), _NEWEST)
        return _Items(len(value), [repr(item) for item in newest if type(item) in ATOMS])
    if issubclass(kind, dict | set):
        return len(value)
    if kind in _ITERATORS:
        return value.__length_hint__()
    if kind is GeneratorType and value.gi_frame is not None:
        return [repr(local) for local in value.gi_frame.f_locals.values() if type(local) in ATOMS]
    return None


def _has_grown(before: Any, after: Any) -> bool:
    if type(before) is type(after) is _Items:
        before, after = before.length, after.length
    return type(before) is type(after) is int and after > before
