"""Seed the real generators that outlast a replication, and put them back as they were."""

import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from varred_core.capture import patches
from varred_core.capture.proxies import Generator, RandomState
from varred_core.capture.rerouting import NUMPYS_ENTROPY, Rerouting
from varred_core.capture.seeds import digest, words_of

_lock = threading.Lock()
_OUR_POOL = "loky."


def has_the_generators_to_itself() -> bool:
    """Another of the user's threads may be drawing from them."""
    others = (each for each in threading.enumerate() if each is not threading.current_thread())
    return all(each.daemon or type(each).__module__.startswith(_OUR_POOL) for each in others)


def can_be_seeded(generator: Any) -> bool:
    if type(generator) is RandomState:
        return type(generator._bit_generator) is np.random.MT19937
    return type(generator) in (random.Random, Generator)


@contextmanager
def seeded_for_a_while(rerouting: Rerouting, entropy: int) -> Iterator[None]:
    """So are those of NumPy's that are made meanwhile with no seed."""
    fresh = patches.Patch(NUMPYS_ENTROPY, random.Random(entropy).getrandbits)
    with _lock, patches.applied([fresh, *rerouting.to_the_globals]), ExitStack() as restorers:
        for number, generator in enumerate(rerouting.lasting):
            _seed(generator, digest(entropy, number), restorers)
        yield


def _seed(generator: Any, seed: int, restorers: ExitStack) -> None:
    if type(generator) is random.Random:
        restorers.callback(generator.setstate, generator.getstate())
        generator.seed(seed)
    elif type(generator) is RandomState:
        restorers.callback(generator.set_state, generator.get_state(legacy=False))
        # `np.random.set_bit_generator` gives it another.
        restorers.callback(RandomState.__init__, generator, generator._bit_generator)
        generator.seed(words_of(seed))
    else:
        bits = generator.bit_generator
        restorers.callback(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
