"""The generators of the replication under way."""

import copy
import functools
import math
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from sys import _getframe
from typing import Any, NamedTuple

import numpy as np

from varred_core.capture.seeds import Seed, Seeding, Seeds, digest, keys_for, state_digest
from varred_core.capture.threads import here
from varred_core.draws import frames
from varred_core.draws.feeds import Feed, Served
from varred_core.draws.generator import CountingGenerator, PlannedGenerator
from varred_core.draws.source import DrawSource
from varred_core.draws.tapes import BatchTape, Tape

_MOST_SIBLINGS = 64  # generators made by one call; past these, as for agents, they are one source


@dataclass
class Sightings:
    """What some replications did with their generators, besides drawing."""

    seedings: list[Seeding] = field(default_factory=list)
    exposed: dict[str, Callable[[], bool]] = field(default_factory=dict)
    """By the line that reads a generator's state: whether the model then drew from it."""
    other_laws: set[str] = field(default_factory=set)
    """The subclasses of `random.Random` whose `random` did not pass for uniform."""
    restorers: list[Callable[[], None]] = field(default_factory=list)
    """Each puts back an older generator that could not be given a stand-in."""
    tangled: bool = False
    outside: bool = False
    """Whether any generator but `rng` was used."""
    copied: bool = False
    """Whether an older generator gave its real numbers, which our seed does not replay."""
    copies: dict[str, Callable[[], bool]] = field(default_factory=dict)
    """By the name of each older generator that gave its real numbers: whether its copy moved."""
    read: set[str] = field(default_factory=set)
    """The names of the older generators whose state was read."""
    our_seed: int | None = None
    """The latest `seed` argument."""
    reused: bool = False
    """Whether two generators with one seed got the same draws, which their states do not show."""

    def restore(self) -> None:
        while self.restorers:
            self.restorers.pop()()


@dataclass
class _Lineage:
    """The generators of one replication that were seeded alike."""

    steered: bool
    generators: int = 0
    exposed: bool = False
    """Whether one was steered, and then it or another gave its real numbers."""
    has_own_keys: set[bool] = field(default_factory=set)
    first_feed: Feed | None = None

    @property
    def is_tangled(self) -> bool:
        return self.generators > 1 and (self.exposed or len(self.has_own_keys) > 1)


class StandIn(NamedTuple):
    seed: int
    feed: Feed | None


class Replication:
    """One object serves a whole block, moved on by `start`."""

    def __init__(
        self, tape: Tape, rng: Any, seeds: Seeds, kept: Mapping[int, tuple[str, Any]]
    ) -> None:
        """`kept` has, by id, the name of each older generator and the one that it is a copy of."""
        self.tape, self.seeds, self.kept, self.seen = tape, seeds, kept, Sightings()
        self.generators: dict[int, Any] = {}  # by id, what stands behind each one that was used
        self.latest: Any = None  # of those, the one that drew last
        self.followers: list[dict[str, Any]] | None = []  # the model's threads; None once closed
        self.is_as_found = False  # whether older generators give the numbers that they would
        self.has_exposed = False
        self.shortcuts: list[Callable[[], None]] = []  # each undoes one, when the replication ends
        self._as_met = {
            key: _restorer(generator)
            for key, (_, generator) in kept.items()
            if type(generator) is not random.Random
        }
        self._block_rng = rng
        self._feeds: dict[str, Feed] = {}
        self._spares: dict[str, Any] = {}
        self._counts = Counter[str]()
        self._served = self._nothing_served()
        self._lineages: dict[int, _Lineage] = {}  # by the identity of the seed
        self._lineage_of: dict[Feed, _Lineage] = {}
        self._replacements: dict[int, int] = {}
        self._moved_on: set[int] = set()
        self.rng = self._new_rng()

    def start(self, row: int) -> None:
        self.tape.start_row(row)
        if self._counts or self.generators or self.has_exposed:
            self._end()

    @contextmanager
    def running(self) -> Iterator[None]:
        outer, here.replication = here.replication, self
        try:
            yield
        finally:
            here.replication = outer
            followers, self.followers = self.followers or [], None
            for thread_state in followers:
                thread_state["replication"] = None
            self._end()
            if not self.tape.recording:
                self.seen.restore()

    def feed(self, name: str) -> Feed:
        if name not in self._feeds:
            self._feeds.setdefault(name, Feed(self.tape, name))
        return self._feeds[name]

    def entropy(self, purpose: str) -> int:
        """A new random seed, which the block's seed replays."""
        self._counts[purpose] += 1
        return digest(self.tape.entropy, self.tape.row, purpose, self._counts[purpose])

    def stand_in(self, name: str) -> StandIn | None:
        """For a generator that was made earlier. None if a plain copy of it is to stand in."""
        self.seen.outside = True
        self.seen.copied |= self.is_as_found
        if self.is_as_found or name in self.seeds.templates:
            return None
        if (twins := self.seeds.twins.get(name)) is None:
            return StandIn(self.entropy("stand-in"), self.feed(name))
        is_steered = self._lineage(twins, steered=not self.seeds.tangled).steered
        feed = self._repeatable(name, twins, None) if is_steered else None
        return StandIn(digest(self.tape.entropy, self.tape.row, twins), feed)

    def note_copy(self, name: str, state: Callable[[], object]) -> None:
        """`state` reads the plain copy that stands in for this older generator."""
        if self.tape.recording:
            before = state()
            self.seen.copies[name] = lambda: state() != before

    def restorer(self, generator: Any) -> Callable[[], None]:
        """Puts an older generator back as it is now; at its first use, as the block found it."""
        return self._as_met.pop(id(generator), None) or _restorer(generator)

    def note_moved_on(self, identity: int) -> None:
        """A generator starts somewhere along the stream of this seed."""
        self._moved_on.add(identity)

    def spare(self, purpose: str, make: Callable[[], Any]) -> Any:
        """An object that is slow to make, and that only the block's earlier rows have used."""
        key = self._sibling(f"spare {purpose}", most=math.inf)
        if key not in self._spares:
            self._spares[key] = make()
        return self._spares[key]

    def origin(self) -> str:
        """Names the generator that the model is seeding now."""
        return self._sibling(frames.location_of(frames.caller(_getframe())))

    def replacement(self, origin: str, seed: Seed) -> int | None:
        """Our own seed in place of the model's, if that is to be varied. Equal seeds stay equal."""
        if seed.identity not in self._replacements:
            if not self.seeds.is_varied(origin):
                return None
            self._replacements[seed.identity] = self.entropy("varied")
        return self._replacements[seed.identity]

    def seeded(
        self,
        origin: str,
        seed: Seed,
        keys: Callable[[], float] | None = None,
        *,
        steerable: bool = True,
    ) -> Feed | None:
        """The feed of a generator that has just been seeded; None if it gives its real numbers.

        `keys` are its own uniforms, needed if the model can set its state without being seen.
        """
        self.seen.outside = True
        if self.tape.recording:
            self.seen.seedings.append(Seeding(origin, seed, frames.users_line(_getframe())))
        is_random = self.seeds.is_varied(origin) or self.seeds.is_random(origin, seed)
        lineage = self._lineage(
            seed.identity, steered=is_random and steerable and not self.seeds.tangled
        )
        if not (lineage.steered and steerable):
            lineage.exposed |= lineage.steered
            return None
        return self._repeatable(origin, seed.identity, keys)

    def resumed(self, origin: str, key: float, keys: Callable[[], float]) -> Feed | None:
        """The feed of a generator that has been set back among draws that were steered."""
        return self.feed(origin).keyed(keys, self._served) if key in self._served.values else None

    def has_seeded(self, identity: int) -> bool:
        return identity in self._lineages

    def note_exposure(self, feed: Feed, drew_later: Callable[[], bool] = lambda: True) -> None:
        self._counts["exposures"] += 1
        if (lineage := self._lineage_of.get(feed)) is not None:
            lineage.steered, lineage.exposed = False, True
        if self.tape.recording:
            self.seen.exposed[frames.users_line(_getframe())] = drew_later

    def exposed(self, generator: DrawSource) -> None:
        bits, self.has_exposed = generator._bit_generator, True
        if generator is self.rng:
            # Steered draws leave the block's state where it was, and rows must not share one.
            bits.state = type(bits)(self.entropy("exposed")).state
        state = repr(bits.state) if self.tape.recording else None
        self.note_exposure(generator._feed, lambda: repr(bits.state) != state)

    def spawned(self, parent: DrawSource, child: Any) -> Any:
        name = self._sibling(f"child of {parent._feed.name or 'rng'}")
        if parent._feed.keys is None:
            return PlannedGenerator(child, self.feed(name), self)
        identity = state_digest(child.bit_generator)
        if not self._lineage(identity, steered=True).steered:
            return child
        return PlannedGenerator(child, self._repeatable(name, identity, None), self)

    def _lineage(self, identity: int, *, steered: bool) -> _Lineage:
        """Count one more generator with this seed. The first decides whether they are steered."""
        lineage = self._lineages.setdefault(identity, _Lineage(steered))
        lineage.generators += 1
        return lineage

    def _repeatable(self, name: str, identity: int, keys: Callable[[], float] | None) -> Feed:
        lineage = self._lineages[identity]
        lineage.has_own_keys.add(keys is not None)
        if lineage.first_feed is not None:
            lineage.first_feed.remember()
        is_alone = keys is None and lineage.first_feed is None and not self.tape.recording
        make = self.feed(name).logged if is_alone else self.feed(name).keyed
        feed = make(keys or keys_for(identity), self._served)
        lineage.first_feed = lineage.first_feed or feed
        self._lineage_of[feed] = lineage
        return feed

    def _new_rng(self) -> PlannedGenerator:
        is_sizing = self.tape.recording and isinstance(self.tape, BatchTape)
        kind = CountingGenerator if is_sizing else PlannedGenerator
        return kind(self._block_rng, self.feed(""), self)

    def _nothing_served(self) -> Served:
        return Served(parameters={} if self.tape.recording else None)

    def _sibling(self, name: str, most: float = _MOST_SIBLINGS) -> str:
        self._counts[name] += 1
        return f"{name} #{min(self._counts[name], most)}"

    def _end(self) -> None:
        while self.shortcuts:
            self.shortcuts.pop()()
        self.seen.tangled |= self._served.tangled
        for identity, lineage in self._lineages.items():
            hides_its_place = False in lineage.has_own_keys
            is_overtaken = hides_its_place and identity in self._moved_on
            self.seen.tangled |= lineage.is_tangled or is_overtaken
            self.seen.reused |= hides_its_place and lineage.generators > 1 and self._served.repeated
        if self.has_exposed:
            self.rng = self._new_rng()
        self._served, self.has_exposed, self.latest = self._nothing_served(), False, None
        for record in (
            self.generators,
            self._counts,
            self._lineages,
            self._lineage_of,
            self._replacements,
            self._moved_on,
        ):
            record.clear()


def _restorer(generator: Any) -> Callable[[], None]:
    attributes = {
        name: copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        for name, value in vars(generator).items()
    }
    return functools.partial(vars(generator).update, attributes)
