"""The sources of a simulation, and their draws in the form that the controls read.

A draw is known by the cell of (0, 1) that its uniform fell in. The cells are equally likely, so a
function of a draw is a table, and its exact law is that table's histogram.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from varred_core import Array, Batch, Points, Segment

CELLS = 4096
"""Rounding an exponential draw to its cell loses one part in this many of its variance."""
SEQUENCE = 8
"""A source with fewer draws than this has no past worth following."""
MOST_STEPS = 600
"""Longer sources put several draws in one step, which bounds the time and memory of a path."""
PASS = 3.0
"""Nominal nanoseconds to look one draw up in a table and add it to a sum."""

_MIDDLES = (np.arange(CELLS) + 0.5) / CELLS
_UPPER_TAIL, _LOWER_TAIL = -np.log1p(-_MIDDLES), np.log(_MIDDLES)
_QUANTILES = {"uniform": _MIDDLES, "expon": _UPPER_TAIL}
_SHAPES = 3


@dataclass(frozen=True, eq=False)
class Source:
    """The draws of one input, or of one call path."""

    name: str
    start: int
    length: int
    """How many of its coordinates a typical replication uses."""
    shapes: Array
    """(3, CELLS) orthonormal tables of mean zero. The first is the draw itself; the others span
    what a model commonly makes of a draw, such as -log(u) or a lognormal."""
    opaque: bool
    """Whether the model may well branch on the draw, as in `random() < p`."""


def sources_of(segments: Sequence[Segment]) -> list[Source]:
    """The segments that have coordinates, longest first."""
    drawn = [segment for segment in segments if segment.width]
    counts = {segment: min(segment.draws or segment.width, segment.width) for segment in drawn}
    sources: list[Source] = []
    for segment in sorted(drawn, key=lambda segment: -counts[segment]):
        length = math.ceil(counts[segment])
        # Arrivals outnumber services by those still waiting at the end, yet the k-th of each
        # belong to one customer. Equal lengths keep them in step.
        if sources and sources[-1].length - length <= 1.5 * math.sqrt(length):
            length = min(sources[-1].length, segment.width)
        opaque = segment.law is None and segment.family not in ("norm", "expon", "gamma")
        shapes = _orthonormal([_quantiles(segment), _UPPER_TAIL, _LOWER_TAIL, _MIDDLES])
        sources.append(Source(name_of(segment), segment.start, length, shapes, opaque))
    return sources


def name_of(segment: Segment) -> str:
    return segment.where or segment.name


def _quantiles(segment: Segment) -> Array:
    if segment.law is not None:
        return segment.law.element(0).invert(Points(_MIDDLES[:, None]))[:, 0]
    return _QUANTILES.get(segment.family, special.ndtri(_MIDDLES))


def _orthonormal(tables: Sequence[Array]) -> Array:
    """Gram and Schmidt's basis of the first tables that are not combinations of earlier ones."""
    basis: list[Array] = []
    for table in tables:
        rest = table - table.mean()
        for shape in basis:
            rest = rest - shape * (shape @ rest) / CELLS
        if rest.std() > 1e-3 * table.std():
            basis.append(rest / rest.std())
    return np.array(basis[:_SHAPES])


def step_edges(source: Source, steps: int) -> Array:
    """(steps + 1,): step t holds the source's draws from edge t up to edge t + 1.

    Sources of unequal length are matched by the fraction of their draws that they have made.
    """
    return -(np.arange(steps + 1) * source.length // -steps)


def steps_for(source: Source) -> int:
    """As many steps as hold an equal number of its draws each, or nearly."""
    return source.length // math.ceil(source.length / MOST_STEPS)


class Control(Protocol):
    """A few related functions of the draws, each of mean exactly zero."""

    @property
    def label(self) -> str: ...

    @property
    def cost(self) -> float:
        """Nominal nanoseconds per row."""

    def columns(self, draws: "Draws") -> Array:
        """(n, k), scaled so that equal coefficients are equally plausible."""


class Draws:
    """The draws of n replications. Whatever is worked out from them is kept, for the next fold."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._cells: dict[Source, Array] = {}
        self._columns: dict[Control, Array] = {}

    def cells(self, source: Source) -> Array:
        """(length, n): the cell of each draw."""
        if source not in self._cells:
            assert self.batch.points is not None
            uniforms = self.batch.points[:, source.start : source.start + source.length].uniforms
            self._cells[source] = np.ascontiguousarray((uniforms * CELLS).astype(np.int16).T)
        return self._cells[source]

    def by_step(self, source: Source, table: Array, steps: int, rows: Array | slice) -> Array:
        """(steps, rows): the table's values for the source's draws, added up within each step."""
        values = table.take(self.cells(source)[:, rows])
        if steps == source.length:
            return values
        edges = step_edges(source, steps)
        counts = np.diff(edges)
        sums = np.zeros((steps, values.shape[1]), table.dtype)
        for position in range(counts.max()):
            reached = counts > position
            sums[reached] += values[edges[:-1][reached] + position]
        return sums

    def path(self, source: Source, steps: int) -> Array:
        """(steps, n): the standardized draws, added up within each step."""
        return self.by_step(source, source.shapes[0].astype(np.float32), steps, slice(None))

    def columns(self, control: Control) -> Array:
        """(n, k) values of a control, times the rows' weights."""
        if control not in self._columns:
            self._columns[control] = self.batch.weigh(control.columns(self).astype(float))
        return self._columns[control]
