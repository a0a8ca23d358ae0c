"""Tapes hand each call site its draws: first from its coordinates, then from a stream of its own.

A draw is uniform and independent of those before it whichever of the two it comes from, so loops
of any length, rejection loops among them, keep their law.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping
from types import FrameType

import numpy as np

from varred_core import limits
from varred_core.arrays import Array, open_uniforms
from varred_core.laws.points import Points
from varred_core.sampling.streams.sites import (
    Kind,
    Place,
    Site,
    inverse_of,
    location_of,
    user_frame,
)

Shelf = dict[int, list[float]]
"""The scalar draws of one kind, a stack for each calling instruction."""

_NOTHING = np.empty(0)


class Stream:
    """The draws of one call site."""

    def __init__(self, place: Place, site: Site | None, block: Array) -> None:
        self.place, self.site, self.block = place, site, block
        self.stack: list[float] = []  # a row's scalar draws, the next one last
        self.rest = _NOTHING  # a row's bulk draws
        self.cursor = 0  # a batch's next column
        self.overflow: np.random.Generator | None = None
        self.spilled = 0
        self.shapes: list[tuple[int, ...]] = []
        # Sites of two systems that are paired by order overflow into the same stream too.
        name = place.location if site is None else f"{place.kind.family} {site.ordinal}"
        self.key = zlib.crc32(f"{name} {place.bulk}".encode())

    def stacked(self, draws: Array) -> Array:
        """Scalar draws in the order and the type in which they are handed out."""
        backwards = draws[..., ::-1]
        return (
            backwards.astype(np.int64)
            if inverse_of(self.place.kind).marginal.discrete
            else backwards
        )

    @property
    def used(self) -> int:
        """How many draws a row took, on a tape with no coordinates."""
        return self.spilled - len(self.stack) - len(self.rest)


class Tape:
    """For `simulate(rng)`: one replication at a time, moved on by `start_row`."""

    def __init__(
        self, blocks: Mapping[Site, Array], entropy: int, *, recording: bool = False
    ) -> None:
        self.streams = {
            site.place: Stream(site.place, site, block) for site, block in blocks.items()
        }
        self.shelves: dict[Kind, Shelf] = defaultdict(dict, {s.place.kind: {} for s in blocks})
        self.tabled = frozenset(self.shelves)
        self.shapes_seen: dict[str, set[Kind]] | None = defaultdict(set) if recording else None
        self._entropy, self._row = entropy, 0
        self._scalar = [
            (each.stack, each.stacked(each.block))
            for each in self.streams.values()
            if not each.place.bulk
        ]
        self._bulk = [each for each in self.streams.values() if each.place.bulk]
        self._overflowed: list[Stream] = []
        self._by_instruction: dict[tuple[int, Kind, bool], tuple[Stream, object]] = {}

    def start_row(self, row: int) -> None:
        self._row = row
        while self._overflowed:
            stream = self._overflowed.pop()
            stream.stack.clear()
            stream.rest, stream.overflow, stream.spilled = _NOTHING, None, 0
        for stack, block in self._scalar:
            stack[:] = block[row].tolist()
        for stream in self._bulk:
            stream.rest = stream.block[row]

    def scalar(self, kind: Kind, frame: FrameType) -> float:
        """The slow path of a scalar draw: find its stack, shelve it, and refill it if empty."""
        caller = user_frame(frame)
        stream = self._stream(kind, caller, bulk=False)
        self.shelves[kind][id(caller.f_code) + caller.f_lasti] = stream.stack
        if not stream.stack:
            stream.stack[:] = stream.stacked(
                self._spill(stream, min(max(32, stream.spilled), 4096))
            ).tolist()
        return stream.stack.pop()

    def array(self, kind: Kind, shape: tuple[int, ...], frame: FrameType) -> Array:
        """Standard draws of this shape. The caller must not change them."""
        stream = self._stream(kind, user_frame(frame), bulk=True)
        count = math.prod(shape)
        if count > len(stream.rest):
            more = self._spill(stream, max(count - len(stream.rest), 32))
            stream.rest = np.concatenate([stream.rest, more])
        taken, stream.rest = stream.rest[:count], stream.rest[count:]
        return taken.reshape(shape)

    def note_shapes(self, kind: Kind, frame: FrameType) -> None:
        """While recording: the site at `frame` inverted its own uniform for this law."""
        if self.shapes_seen is not None:
            seen = self.shapes_seen[location_of(user_frame(frame))]
            if len(seen) < 2:
                seen.add(kind)

    def _stream(self, kind: Kind, caller: FrameType, *, bulk: bool) -> Stream:
        key = id(caller.f_code) + caller.f_lasti, kind, bulk
        if key not in self._by_instruction:
            place = Place(location_of(caller), kind, bulk)
            stream = self.streams.setdefault(place, Stream(place, None, _NOTHING))
            self._by_instruction[key] = stream, caller.f_code  # keeps the code's id taken
        return self._by_instruction[key][0]

    def _spill(self, stream: Stream, count: int) -> Array:
        self._check_limit(stream.spilled + count)
        if stream.overflow is None:
            stream.overflow = np.random.default_rng(
                [self._entropy, self._row, self._unique(stream)]
            )
            self._overflowed.append(stream)
        stream.spilled += count
        uniforms = open_uniforms(stream.overflow, count, 1)
        return inverse_of(stream.place.kind)(Points(uniforms))[:, 0]

    def _unique(self, stream: Stream) -> int:
        """The stream's key, moved on if another stream of this row has it already."""
        taken = {each.key for each in self._overflowed}
        while stream.key in taken:
            stream.key += 1
        return stream.key

    def _check_limit(self, draws: int) -> None:
        remedy = "Shorten the replication, and check that its loops end."
        what = "or more draws from one line in one replication"
        limits.require_within(draws, limits.DRAWS_PER_REPLICATION, what, remedy)


class BatchTape(Tape):
    """For `simulate(rng, n)`: a draw with one row per replication takes the next coordinates."""

    def __init__(
        self, blocks: Mapping[Site, Array], entropy: int, rows: int, *, recording: bool = False
    ) -> None:
        super().__init__(blocks, entropy, recording=recording)
        self.rows = rows

    def array(self, kind: Kind, shape: tuple[int, ...], frame: FrameType) -> Array:
        stream = self._stream(kind, user_frame(frame), bulk=True)
        if self.shapes_seen is not None:
            stream.shapes.append(shape)
        count, site = math.prod(shape), stream.site
        if site is None or shape[site.row_axis : site.row_axis + 1] != (self.rows,):
            return self._spill(stream, count).reshape(shape)
        width = count // self.rows
        taken = stream.block[:, stream.cursor : stream.cursor + width]
        stream.cursor += width
        if missing := width - taken.shape[1]:
            taken = np.hstack(
                [taken, self._spill(stream, missing * self.rows).reshape(-1, missing)]
            )
        others = shape[: site.row_axis] + shape[site.row_axis + 1 :]
        by_row = taken.reshape(self.rows, *others)
        return np.moveaxis(by_row, 0, site.row_axis) if site.row_axis else by_row

    def _check_limit(self, draws: int) -> None:
        super()._check_limit(draws // self.rows)
