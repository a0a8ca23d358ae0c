"""Tapes find the source of each draw, and hand it the next number of that source's stream."""

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from types import CodeType, FrameType
from typing import Any

import numpy as np
from numpy.random import default_rng

from varred_core.arrays import Array, open_uniforms
from varred_core.draws import frames
from varred_core.draws.frames import Path, Role
from varred_core.draws.quantiles import QUANTILES
from varred_core.draws.sites import FEW_VALUES, Kind, Layout, Site, Source, inverse_of
from varred_core.draws.stream import Stream
from varred_core.laws.points import Points

Routes = dict[int, Any]
"""From a calling instruction to its stack of draws, to a `Split`, or to its callers' routes."""

ANYWHERE = 0
"""In place of an instruction: the route of every draw of a kind that has but one source."""

MANY = "many"
"""While recording, stands for the values of a parameter that has too many."""

_MODEL, _RUNNER = Role.MODEL, Role.RUNNER
_LONGEST_PATH = 12
_LEAST_SPILL, _MOST_SPILL = 32, 4096  # scalar draws made at once: enough to repay NumPy's overhead
_PARAMETERS = (float, int, tuple, np.float64, np.int64)


class Split:
    """The stacks of one call path, by the value of a parameter."""

    __slots__ = ("stacks",)

    def __init__(self) -> None:
        self.stacks: dict[Hashable, list[float]] = {}

    def admits(self, value: Any) -> bool:
        if type(value) not in _PARAMETERS or (type(value) is tuple and not _is_plain(value)):
            return False
        return value in self.stacks or len(self.stacks) < 2 * FEW_VALUES


def _is_plain(values: tuple[Any, ...]) -> bool:
    return all(
        _is_plain(value) if type(value) is tuple else type(value) in (str, *_PARAMETERS)
        for value in values
    )


class Tape:
    """For one replication at a time, moved on by `start_row`.

    Without a layout it records: no source has coordinates, and all that can be told apart are.
    """

    __slots__ = ("__dict__", "layout", "tabled")  # the shortcuts read a slot more quickly

    def __init__(
        self, entropy: int, layout: Layout | None = None, blocks: Mapping[Site, Array] = {}
    ) -> None:
        self.entropy, self.layout, self.recording = entropy, layout, layout is None
        self.streams = {site.source: Stream(site.source, site, blocks[site]) for site in blocks}
        self.tabled: dict[Any, Kind] = {source.kind: source.kind for source in self.streams}
        self.row, self.largest_draw = -1, 0
        self._laid_out = list(self.streams.values())
        self._scalar = [
            (stream.stack, stream.stacked(stream.block), stream.unused)
            for stream in self._laid_out
            if not stream.source.bulk
        ]
        self._bulk = [stream for stream in self._laid_out if stream.source.bulk]
        self._overflowed: dict[int, Stream] = {}
        self._calls: dict[int, tuple[Role, str, CodeType]] = {}  # keeps each one's code alive
        self._kinds: dict[int, set[Kind]] = defaultdict(set)

    def sole_routes(self) -> dict[Kind, Routes]:
        """A draw may take any stack of its kind, so a kind with one needs no look at the caller."""
        scalar = [stream for stream in self._laid_out if not stream.source.bulk]
        counts = Counter(stream.source.kind for stream in scalar)
        sole = (stream for stream in scalar if counts[stream.source.kind] == 1)
        return {stream.source.kind: {ANYWHERE: stream.stack} for stream in sole}

    def start_row(self, row: int) -> None:
        if self._overflowed:
            self._end_overflows()
        self.row = row
        for stack, block, unused in self._scalar:
            unused.append(len(stack))
            stack[:] = block[row].tolist()
        for stream in self._bulk:
            stream.unused.append(len(stream.rest))
            stream.rest = stream.block[row]

    def finish(self) -> tuple[Array, Array] | tuple[None, None]:
        """After the last row: the `totals` and the `used` of its batch."""
        self._end_overflows()
        if not self._laid_out:
            return None, None
        for stream in self._laid_out:
            stream.unused = [*stream.unused[1:], len(stream.stack) + len(stream.rest)]
        totals, counts = zip(*map(Stream.totals_and_counts, self._laid_out), strict=True)
        return np.concatenate(totals, axis=1), np.concatenate(counts, axis=1)

    def scalar(
        self, generator: str, routes: Routes, kind: Kind, parameter: Any, frame: FrameType
    ) -> float:
        """The slow path of a scalar draw: find its stack, note the route, and refill if empty."""
        path, (*callers, last) = self._follow(frame)
        for instruction in callers:
            onward = routes.setdefault(instruction, {})
            routes = onward if type(onward) is dict else {}
        node: Any = routes.get(last, Split())
        if self.layout is not None and path not in self.layout.splits:
            parameter = None
        elif parameter is not None and not (type(node) is Split and node.admits(parameter)):
            parameter = MANY
        stream = self._stream(Source(path, generator, kind, False, parameter), frame)
        if parameter is None or (parameter is MANY and self.recording):
            routes[last] = stream.stack
        elif parameter is not MANY:
            routes[last], node.stacks[parameter] = node, stream.stack
        while True:  # another of the model's threads may empty the stack
            try:
                return stream.stack.pop()
            except IndexError:
                count = min(max(_LEAST_SPILL, stream.spilled), _MOST_SPILL)
                stream.stack[:0] = stream.stacked(self._spill(stream, count)).tolist()

    def array(self, generator: str, kind: Kind, shape: tuple[int, ...], frame: FrameType) -> Array:
        """Standard draws of this shape. The caller must not change them."""
        stream = self._stream(Source(self._follow(frame)[0], generator, kind, True), frame)
        if self.recording:
            stream.shapes.append(shape)
        return self._take(stream, shape)

    def has_drawn_in_a_loop(self) -> bool:
        """Whether a function on the way to a draw has a `while` loop, which may run any length."""
        return any(
            role is _MODEL and frames.has_while_loop(code) for role, _, code in self._calls.values()
        )

    def has_table(self, kind: Kind, frame: FrameType) -> bool:
        """Whether draws of a law with shapes have streams of their own, or invert a uniform."""
        if not self.recording:
            return kind in self.tabled
        kinds = self._kinds[frames.instruction(frames.caller(frame))]
        if len(kinds) < FEW_VALUES:
            kinds.add(kind)
        return kind in kinds

    def _take(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        if count > len(stream.rest):
            more = self._spill(stream, max(count - len(stream.rest), _LEAST_SPILL))
            stream.rest = np.concatenate([stream.rest, more])
        taken, stream.rest = stream.rest[:count], stream.rest[count:]
        return taken.reshape(shape)

    def _follow(self, frame: FrameType) -> tuple[Path, list[int]]:
        """As much of the call path as tells sources apart, and the instructions passed."""
        path: Path = ()
        passed = []
        while True:
            code = frame.f_code
            passed.append(instruction := id(code) + frame.f_lasti)
            if instruction not in self._calls:
                role = frames.role_of(code.co_filename)
                location = frames.location_of(frame) if role is _MODEL else ""
                self._calls[instruction] = role, location, code
            role, location, _ = self._calls[instruction]
            if role is _MODEL:
                if location in path:  # a recursion is one source at any depth
                    return path, passed
                path = (*path, location)
                deeper = path in self.layout.forks if self.layout else len(path) < _LONGEST_PATH
                if not deeper:
                    return path, passed
            if role is _RUNNER or frame.f_back is None:
                return path, passed
            frame = frame.f_back

    def _stream(self, source: Source, frame: FrameType) -> Stream:
        if self.layout is not None and source.path not in self.layout.shared:
            source = Source(source.path, "", *source[2:])
        if (stream := self.streams.get(source)) is None:
            stream = self.streams.setdefault(source, Stream(source))
            stream.where = frames.users_line(frame) if self.recording else ""
        return stream

    def _spill(self, stream: Stream, count: int) -> Array:
        kind = stream.source.kind
        if stream.overflow is None:
            name = (stream.site and stream.site.partner) or stream.source.name
            key = zlib.crc32(f"{name} {kind.family}".encode())
            while self._overflowed.setdefault(key, stream) is not stream:
                key += 1
            stream.overflow = default_rng([self.entropy, self.row + 1, key])
        uniforms = open_uniforms(stream.overflow, count, 1)
        if kind.shapes and kind not in self.tabled:
            draws = QUANTILES[kind.family](*kind.shapes, uniforms[:, 0])
        else:
            draws = inverse_of(kind)(Points(uniforms))[:, 0]
        stream.spilled += count
        stream.spilled_sum += draws.sum()
        return draws

    def _end_overflows(self) -> None:
        while self._overflowed:
            self._overflowed.popitem()[1].end_overflow(self.row)


class BatchTape(Tape):
    """For many rows at once: a draw with one row per replication takes the next coordinates."""

    def __init__(
        self,
        rows: int,
        entropy: int,
        layout: Layout | None = None,
        blocks: Mapping[Site, Array] = {},
    ) -> None:
        super().__init__(entropy, layout, blocks)
        self.rows = rows

    def finish(self) -> tuple[None, None]:
        """Rows use all their coordinates, so the draws themselves say as much."""
        return None, None

    def _take(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        count, site = math.prod(shape), stream.site
        if site is None or shape[site.row_axis : site.row_axis + 1] != (self.rows,):
            return self._spill(stream, count).reshape(shape)
        width = count // self.rows
        taken = stream.block[:, stream.cursor : stream.cursor + width]
        stream.cursor += width
        if missing := width - taken.shape[1]:
            more = self._spill(stream, missing * self.rows).reshape(-1, missing)
            taken = np.hstack([taken, more])
        others = shape[: site.row_axis] + shape[site.row_axis + 1 :]
        by_row = taken.reshape(self.rows, *others)
        return np.moveaxis(by_row, 0, site.row_axis) if site.row_axis else by_row
