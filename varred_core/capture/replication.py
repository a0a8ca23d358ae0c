"""The generators of the replication under way."""

import copy
import functools
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from sys import _getframe
from typing import Any, NamedTuple

import numpy as np

from varred_core.capture.lineages import Lineage, Member, Recurrences, Tangled
from varred_core.capture.seeds import Seed, Seeding, Seeds, digest, keys_for, nth_seed, state_digest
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
    outside: bool = False
    """Whether any generator but `rng` was used."""
    stdlib: bool = False
    """Whether one of those was a `random.Random`."""
    older: set[str] = field(default_factory=set)
    """The names of those that were made before the replication."""
    copied: bool = False
    """Whether an older generator gave its real numbers, which our seed does not replay."""
    copies: dict[str, Callable[[], bool]] = field(default_factory=dict)
    """By the name of each older generator that gave its real numbers: whether its copy moved."""
    read: set[str] = field(default_factory=set)
    """The names of the older generators whose state was read."""
    our_seeds: set[int] = field(default_factory=set)
    """The `seed` arguments. A model may keep a list of those that an earlier run gave it."""

    def restore(self) -> None:
        while self.restorers:
            self.restorers.pop()()


class StandIn(NamedTuple):
    seed: Callable[[], int]
    """Most replications never need it."""
    feed: Feed | None


class Replication:
    """One object serves a whole block, moved on by `start`."""

    __slots__ = "__dict__", "latest"  # a slot, since every draw reads it

    def __init__(
        self, tape: Tape, rng: Any, seeds: Seeds, kept: Mapping[int, tuple[str, Any]]
    ) -> None:
        """`kept` has, by id, the name of each older generator and the one that it is a copy of."""
        self.tape, self.seeds, self.kept, self.seen = tape, seeds, kept, Sightings()
        self.generators: dict[int, Any] = {}  # by id, what stands behind each one that was used
        self.latest: Any = None  # of those, the one that drew last
        self.lasting = 0  # of those, how many have no state yet, and so can serve the next row too
        self.followers: list[dict[str, Any]] | None = []  # the model's threads; None once closed
        self.is_as_found = False  # whether older generators give the numbers that they would
        self.is_first = False  # whether its seed is to show that the model can take the largest
        self.has_exposed = False
        self.bindings: list[Callable[[], None]] = []  # each undoes one, when the replication ends
        self._as_met = {
            key: _restorer(generator)
            for key, (_, generator) in kept.items()
            if type(generator) is not random.Random
        }
        self._block_rng = rng
        self._feeds: dict[str, Feed] = {}
        self._spares: dict[int, Any] = {}
        self._counts, self._stand_ins = Counter[str](), 0
        self._served = Served()
        self._lineages: dict[int, Lineage] = defaultdict(Lineage)  # by the identity of the seed
        self._members: dict[Feed | None, tuple[Lineage, Member]] = {}
        self._replacements: dict[int, int] = {}
        self._steered_seeds: dict[str, int] = {}  # by origin, those that the model chose
        self._recurrences = Recurrences()
        self.rng = self._new_rng()
        self.given_seeds: dict[int, int] = {}  # the first that each row was given

    def start(self, row: int) -> None:
        self.tape.start_row(row)
        if self._counts or len(self.generators) > self.lasting or self.has_exposed:
            self._check()
            self._end()

    @contextmanager
    def running(self) -> Iterator[None]:
        outer, here.replication = here.replication, self
        try:
            yield
        except Exception:
            self._check()  # the model may have failed on draws that a plain loop cannot give
            raise
        else:
            self._check()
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
        return self._for_this_row(purpose, self._counts[purpose])

    def seed_argument(self, parameter: str, bits: int) -> int:
        """A seed for the model that no other row of the block gets.

        Blocks take stretches of one sequence, from random starts, and so seldom share any.
        """
        position = digest(self.tape.entropy, parameter) + self.tape.row
        seed = nth_seed(position, bits, large=self.is_first)
        self.seen.our_seeds.add(seed)
        self.given_seeds.setdefault(self.tape.row, seed)
        return seed

    def stand_in(self, name: str) -> StandIn | None:
        """For a generator that was made earlier. None if a plain copy of it is to stand in."""
        self.seen.outside = True
        self.seen.older.add(name)
        self.seen.copied |= self.is_as_found
        if self.is_as_found or name in self.seeds.templates:
            return None
        if (twins := self.seeds.twins.get(name)) is None:
            self._stand_ins += 1
            seed = functools.partial(self._for_this_row, "stand-in", self._stand_ins)
            return StandIn(seed, self.feed(name))
        feed = self._join(name, twins, None, steered=True)
        return StandIn(functools.partial(self._for_this_row, twins), feed)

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
        self._lineages[identity].members.append(Member(None))

    def watch(self, feed: Feed | None, generator: Any, digest_of: Callable[[Any], int]) -> None:
        """`generator` makes those draws of the feed's generator that are not steered."""
        if feed in self._members:
            self._members[feed][1].watch(generator, digest_of)

    def retire(self, feed: Feed | None) -> None:
        """The feed's generator is about to get another state."""
        if feed in self._members:
            self._members[feed][1].retire()

    def spare(self, key: int, make: Callable[[], Any]) -> Any:
        """An object that is slow to make, and that only the block's earlier rows have used."""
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
        is_varied = self.seeds.is_varied(origin)
        is_listed = seed.size in self.seeds.listed and seed.size not in self.seen.our_seeds
        is_random = is_varied or (self.seeds.is_random(origin, seed) and not is_listed)
        feed = self._join(origin, seed.identity, keys, steered=is_random, steerable=steerable)
        if feed is not None and not is_varied:
            self._steered_seeds.setdefault(origin, seed.identity)
        return feed

    def resumed(self, origin: str, key: float, keys: Callable[[], float]) -> Feed | None:
        """The feed of a generator that has been set back among draws that were steered."""
        return self.feed(origin).keyed(keys, self._served) if key in self._served.values else None

    def has_seeded(self, identity: int) -> bool:
        return identity in self._lineages and self._lineages[identity].is_steered is not None

    def note_exposure(self, feed: Feed, drew_later: Callable[[], bool] = lambda: True) -> None:
        self._counts["exposures"] += 1
        if feed in self._members:
            lineage, member = self._members[feed]
            lineage.is_steered = False
            member.expose()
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
        bits = child.bit_generator
        feed = self._join(name, state_digest(bits), None, steered=True)
        self.watch(feed, bits, state_digest)
        return child if feed is None else PlannedGenerator(child, feed, self)

    def _join(
        self,
        name: str,
        identity: int,
        keys: Callable[[], float] | None,
        *,
        steered: bool,
        steerable: bool = True,
    ) -> Feed | None:
        """Add a generator to the lineage of this seed. Its feed, unless it gives real numbers."""
        lineage = self._lineages[identity]
        if lineage.is_steered is None:
            lineage.is_steered = steered and steerable and not self.seeds.tangled
        if not (lineage.is_steered and steerable):
            lineage.members.append(Member(None))
            return None
        if first := next((member.feed for member in lineage.members if member.feed), None):
            first.remember()
        make = self.feed(name).logged if keys is None and not first else self.feed(name).keyed
        feed = make(keys or keys_for(identity), self._served)
        is_its_state = identity not in self._replacements and name not in self.seeds.twins
        lineage.members.append(member := Member(feed, identity if is_its_state else None))
        self._members[feed] = lineage, member
        return feed

    def _for_this_row(self, *purpose: object) -> int:
        return digest(self.tape.entropy, self.tape.row, *purpose)

    def _new_rng(self) -> PlannedGenerator:
        is_sizing = self.tape.recording and isinstance(self.tape, BatchTape)
        kind = CountingGenerator if is_sizing else PlannedGenerator
        return kind(self._block_rng, self.feed(""), self)

    def _sibling(self, name: str) -> str:
        self._counts[name] += 1
        return f"{name} #{min(self._counts[name], _MOST_SIBLINGS)}"

    def _check(self) -> None:
        served, lineages = self._served, self._lineages.values()
        if (
            served.tangled
            or any(lineage.is_tangled(has_forgotten=served.is_full) for lineage in lineages)
            or self._recurrences.are_too_many_with(self._steered_seeds)
        ):
            raise Tangled

    def _end(self) -> None:
        while self.bindings:
            self.bindings.pop()()
        if self.has_exposed:
            self.rng = self._new_rng()
        self._served, self.has_exposed, self.latest = Served(), False, None
        self.lasting = self._stand_ins = 0
        for record in (
            self.generators,
            self._counts,
            self._lineages,
            self._members,
            self._replacements,
            self._steered_seeds,
        ):
            record.clear()


def _restorer(generator: Any) -> Callable[[], None]:
    attributes = {
        name: copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        for name, value in vars(generator).items()
    }
    return functools.partial(vars(generator).update, attributes)
