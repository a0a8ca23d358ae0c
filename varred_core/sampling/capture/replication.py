"""The generators of the replication under way, and which threads belong to it."""

import math
import os
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from sys import _getframe
from typing import Any, NamedTuple

from varred_core.sampling.capture.seeds import Seed, Seeding, Seeds, digest, keys_for, state_digest
from varred_core.sampling.streams import frames
from varred_core.sampling.streams.feeds import Feed, Served
from varred_core.sampling.streams.generator import CountingGenerator, PlannedGenerator
from varred_core.sampling.streams.source import DrawSource
from varred_core.sampling.streams.tapes import BatchTape, Tape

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

    def restore(self) -> None:
        while self.restorers:
            self.restorers.pop()()


class StandIn(NamedTuple):
    seed: int
    feed: Feed


class Replication:
    """One object serves a whole block, moved on by `start`."""

    def __init__(
        self, tape: Tape, rng: Any, seeds: Seeds, kept: Mapping[int, tuple[str, Any]]
    ) -> None:
        """`kept` has, by id, the name of each older generator and the one that it is a copy of."""
        self.tape, self.seeds, self.kept, self.seen = tape, seeds, kept, Sightings()
        self.generators: dict[int, Any] = {}  # by id, what stands behind each one that was used
        self.followers: list[dict[str, Any]] | None = []  # the model's threads; None once closed
        self.is_as_found = False  # whether older generators give the numbers that they would
        self.has_exposed = False
        self.shortcuts: list[Callable[[], None]] = []  # each undoes one, when the replication ends
        self._block_rng = rng
        self._feeds: dict[str, Feed] = {}
        self._spares: dict[str, Any] = {}
        self._counts = Counter[str]()
        self._served = self._nothing_served()
        self._steered: dict[int, bool] = {}  # by the identity of each seed so far
        self._twins: set[int] = set()
        self._exposed: set[int] = set()
        self._identities: dict[Feed, int] = {}
        self._replacements: dict[int, int] = {}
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
        if self.is_as_found:
            self.seen.copied = True
            return None
        return StandIn(self.entropy("stand-in"), self.feed(name))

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
        self, origin: str, seed: Seed, keys: Callable[[], float], *, steerable: bool = True
    ) -> Feed | None:
        """The feed of a generator that has just been seeded; None if it gives its real numbers."""
        self.seen.outside = True
        if self.tape.recording:
            self.seen.seedings.append(Seeding(origin, seed, frames.users_line(_getframe())))
        if seed.identity in self._steered:
            self._twins.add(seed.identity)
        random = self.seeds.is_varied(origin) or self.seeds.is_random(origin, seed)
        steered = self._steered.setdefault(
            seed.identity, random and steerable and not self.seeds.tangled
        )
        if not (steered and steerable):
            if steered:
                self._exposed.add(seed.identity)
            return None
        feed = self.feed(origin).keyed(keys, self._served)
        self._identities[feed] = seed.identity
        return feed

    def resumed(self, origin: str, key: float, keys: Callable[[], float]) -> Feed | None:
        """The feed of a generator that has been set back among draws that were steered."""
        return self.feed(origin).keyed(keys, self._served) if key in self._served.values else None

    def has_seeded(self, identity: int) -> bool:
        return identity in self._steered

    def note_exposure(self, feed: Feed, drew_later: Callable[[], bool] = lambda: True) -> None:
        self._counts["exposures"] += 1
        if feed in self._identities:
            self._exposed.add(self._identities[feed])
            self._steered[self._identities[feed]] = False
        if self.tape.recording:
            self.seen.exposed[frames.users_line(_getframe())] = drew_later

    def exposed(self, generator: DrawSource) -> None:
        bits, self.has_exposed = generator._bit_generator, True
        if generator is self.rng:
            # Steered draws leave the block's state where it was, and rows must not share one.
            bits.state = type(bits)(self.entropy("exposed")).state
        state = repr(bits.state) if self.tape.recording else None
        self.note_exposure(generator._feed, lambda: repr(bits.state) != state)

    def spawned(self, parent: DrawSource, child: Any) -> PlannedGenerator:
        feed = self.feed(self._sibling(f"child of {parent._feed.name or 'rng'}"))
        if parent._feed.keys is not None:
            feed = feed.keyed(keys_for(state_digest(child.bit_generator)), self._served)
        return PlannedGenerator(child, feed, self)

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
        self.seen.tangled |= self._served.tangled or bool(self._twins & self._exposed)
        if self.has_exposed:
            self.rng = self._new_rng()
        self._served, self.has_exposed = self._nothing_served(), False
        for record in (
            self.generators, self._counts, self._steered, self._twins, self._exposed,
            self._identities, self._replacements,
        ):  # fmt: skip
            record.clear()


_started_by: "weakref.WeakKeyDictionary[threading.Thread, Replication]"
_started_by = weakref.WeakKeyDictionary()
_start_thread = threading.Thread.start


class _Here(threading.local):
    """Each thread's replication. A thread's greenlets share it."""

    def __init__(self) -> None:
        self.replication: Replication | None = None
        self.entropy_requests: list[str] | None = None
        parent = _started_by.pop(threading.current_thread(), None) if _started_by else None
        if parent is not None and (followers := parent.followers) is not None:
            self.replication = parent
            followers.append(vars(self))


here = _Here()
if hasattr(os, "register_at_fork"):  # forked processes must not all draw from one copied tape
    os.register_at_fork(after_in_child=lambda: setattr(here, "replication", None))


def start_thread(thread: threading.Thread) -> None:
    """`Thread.start`: a thread that the model starts belongs to its replication."""
    if here.replication is not None:
        _started_by[thread] = here.replication
    _start_thread(thread)
