"""What the code and the data that a model reaches tell of its generators, before it is called."""

import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from varred_core.capture.proxies import Generator, RandomState
from varred_core.capture.reach import MOST_ITEMS, Place, is_users_code
from varred_core.capture.seeds import MANY_SEEDS, digest, state_digest, twister_digest


def twins_among(generators: Mapping[str, Any]) -> dict[str, int]:
    """By name, the generators that are in the same state as another, with a number for each set."""
    alike: dict[int, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, generator in generators.items():
        if type(generator) is random.Random:
            alike[twister_digest(generator)][id(generator)].append(name)
        elif type(generator) in (Generator, RandomState):
            bits = generator._bit_generator  # two that share one take turns, and are no twins
            alike[state_digest(bits)][id(bits)].append(name)
    sets = ([min(names) for names in group.values()] for group in alike.values() if len(group) > 1)
    return {name: digest("twins", min(names)) for names in sets for name in names}


def listed_seeds(places: Iterable[Place]) -> frozenset[int]:
    """The large whole numbers in the model's own code and data. Such a seed is not random."""
    numbers = (number for place in places for number in _whole_numbers(place.value))
    return frozenset(number for number in numbers if number >= MANY_SEEDS)


def _whole_numbers(thing: Any) -> Iterator[int]:
    kind = type(thing)
    if kind is int or issubclass(kind, np.integer):
        yield int(thing)
    elif kind is np.ndarray and thing.dtype.kind in "iu":
        yield from thing.flat[:MOST_ITEMS].tolist()
    elif kind is FunctionType and is_users_code(thing):
        yield from _whole_numbers(thing.__code__)
    elif kind is CodeType:
        for constant in thing.co_consts:
            for item in constant if type(constant) is tuple else (constant,):
                yield from _whole_numbers(item)
