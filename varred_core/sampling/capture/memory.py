"""See whether a model keeps anything from one call to the next."""

import itertools
import random
import zlib
from collections import deque
from collections.abc import Hashable
from types import GeneratorType
from typing import Any, NamedTuple

import numpy as np

from varred_core.sampling.capture.reach import ATOMS, Place, Reach

_LARGEST_ARRAY = 2**16  # bytes; a larger one is compared by its first so many
_NEAREST = 2_000  # places: a look is taken after every call, and must be quick
_NEWEST = 4  # items of a list or a queue that are compared


class _Items(NamedTuple):
    length: int
    newest: list[str]


class Memory:
    """The values that the user's own code reaches, as they were when last looked at."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._marks: dict[Hashable, tuple[Place, Any]] = {}
        self.changing: dict[Hashable, Place] = {}
        """The places that have ever been seen to change."""
        self.fitful: set[Hashable] = set()
        """Those of them that have done more than grow, as a count of calls or a cache does."""

    def changes(self) -> set[Hashable]:
        """The places that have changed since the last look. The first look finds none."""
        before, self._marks = self._marks, self._look()
        changed = {
            address: place
            for address, (place, mark) in self._marks.items()
            if address in before and before[address][1] != mark
        }
        self.changing |= changed
        self.fitful |= {at for at in changed if not _has_grown(before[at][1], self._marks[at][1])}
        return set(changed)

    def _look(self) -> dict[Hashable, tuple[Place, Any]]:
        places = Reach(Place(None, "the model", self._model), _NEAREST, into_packages=False).places
        generators = {id(vars(place.value)) for place in places if _is_generator(place.value)}
        return {
            (id(place.holder), place.key): (place, mark)
            for place in places
            if place.holder is not None
            and id(place.holder) not in generators
            and (mark := _mark(place.value)) is not None
        }


def _has_grown(before: Any, after: Any) -> bool:
    if type(before) is type(after) is _Items:
        before, after = before.length, after.length
    return type(before) is type(after) is int and after > before


def _is_generator(thing: Any) -> bool:
    return issubclass(type(thing), random.Random)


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
    if kind is GeneratorType and value.gi_frame is not None:
        return [repr(local) for local in value.gi_frame.f_locals.values() if type(local) in ATOMS]
    return None
