"""Which of the seeds that a model sets are random, and which may stand for fixed data."""

import hashlib
import numbers
import pickle
import random
import re
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from varred_core.arrays import Array

Positions = TypeVar("Positions", int, Array)

_Twister: Any = random.Random.__base__  # which has no hooks
MANY_SEEDS = 2**16  # seeds from a smaller range may be a choice among a few sets of data
_REMEMBERED = 256  # seeds of one origin: a constant among them has long shown itself by then
_MIXERS = 0x2C1B3C6D, 0x297A2D39, 0x85EBCA6B  # odd, so that multiplying permutes
_TOP_BITS = 6  # a seed that has these set is within 2% of the largest
_NUMERAL = re.compile("[0-9a-f]+")  # hexadecimal, for a hash or a UUID


class Seed(NamedTuple):
    identity: int
    """The same for two seeds just if they start the same stream."""
    size: int
    """The number that the model gave, or the sum of several, or of those in a text."""
    handed_on: bool = False
    """Whether it came out of an object that gives a new one each time, as a SeedSequence does."""


class Seeding(NamedTuple):
    origin: str
    """The call that seeds, and how many times the replication had made it before."""
    seed: Seed
    where: str


@dataclass(frozen=True)
class Seeds:
    """What the first runs showed of each origin."""

    vary_all: bool = False
    history: Mapping[str, frozenset[Seed]] = field(default_factory=dict)
    constant: Mapping[str, str] = field(default_factory=dict)
    """The origins that gave a listed seed, or one in two replications, and their `file:line`."""
    varied: frozenset[str] = frozenset()
    """The origins whose seeds come from the clock or the like, and are replaced by our own."""
    listed: frozenset[int] = frozenset()
    """The large whole numbers that the model holds."""
    tangled: bool = False
    """Whether a replication has broken the rule of `lineages`, so that none is steered."""
    uniform: dict[str, bool] = field(default_factory=dict)
    """For origins with a `random` method of their own, whether that passed for uniform."""
    twins: Mapping[str, int] = field(default_factory=dict)
    """The older generators that are in equal states, with a number for each set of them."""
    templates: frozenset[str] = frozenset()
    """The older generators whose state the model reads, and leaves as it was: fixed data."""

    def is_varied(self, origin: str) -> bool:
        return self.vary_all or origin in self.varied

    def is_random(self, origin: str, seed: Seed) -> bool:
        earlier = self.history.get(origin, ())
        return (
            origin not in self.constant
            and seed.size >= MANY_SEEDS
            and seed not in earlier
            and any(abs(seed.size - other.size) >= MANY_SEEDS for other in earlier)
        )

    def after(self, seedings: Iterable[Seeding], listed: Container[int]) -> "Seeds":
        """With one more replication seen. `listed` are the numbers that the model holds."""
        history, constant = dict(self.history), dict(self.constant)
        for origin, seed, where in seedings:
            if seed in self.history.get(origin, ()) or seed.size in listed:
                constant.setdefault(origin, where)
            if len(known := history.get(origin, frozenset())) < _REMEMBERED:
                history[origin] = known | {seed}
        return replace(self, history=history, constant=constant)

    def unrepeatable(self, first: Iterable[Seeding], again: Iterable[Seeding]) -> frozenset[str]:
        """The origins that gave a new seed when a replication was repeated, and always will."""
        known = set(first)
        origins = {seeding.origin for seeding in known} - self.varied - set(self.constant)
        return frozenset(
            seeding.origin
            for seeding in again
            if seeding.origin in origins
            and seeding not in known
            and (seeding.seed.size >= MANY_SEEDS or seeding.seed.handed_on)
        )


def digest(*parts: object) -> int:
    """A 63-bit number that depends on these values alone, in any process."""
    text = b"\0".join(part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest()) >> 1


def nth_seed(position: Positions, bits: int, *, large: bool = False) -> Positions:
    """The seeds that we give, in an order that looks random and repeats only after 2**bits.

    A `large` one is moved to the top of their range.
    """
    for mixer in _MIXERS:
        position = position * mixer % 2**bits
        position ^= position >> bits // 2
    return MANY_SEEDS + (position | (2**bits - 2 ** (bits - _TOP_BITS)) if large else position)


def words_of(seed: int) -> list[int]:
    """RandomState takes a long seed as a list of such."""
    return list(divmod(seed, 2**32))


def twister_digest(generator: Any) -> int:
    """Of the state of a `random.Random`."""
    return hash(_Twister.getstate(generator))


def state_digest(bit_generator: Any) -> int:
    """Of the state of a NumPy bit generator. A Mersenne Twister's is the same in both libraries."""
    state = bit_generator.state
    if type(bit_generator) is np.random.MT19937:
        return hash((*state["state"]["key"].tolist(), state["state"]["pos"]))
    return digest(pickle.dumps(state))


def keys_for(identity: int) -> Callable[[], float]:
    """Uniforms that stand for those of a generator with this seed, whatever its kind."""
    return _Twister(identity).random  # type: ignore[no-any-return]


def size_of(seed: Any) -> int:
    if isinstance(seed, numbers.Integral):
        return abs(int(seed))
    if isinstance(seed, np.random.SeedSequence):
        return size_of(seed.entropy) + size_of(seed.spawn_key)
    if isinstance(seed, list | tuple | range) or (isinstance(seed, np.ndarray) and seed.ndim):
        return sum(map(size_of, seed))
    if isinstance(seed, str):
        return sum(int(numeral, 16) for numeral in _NUMERAL.findall(seed))
    return digest(seed)
