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
_MOST_SOURCES = 48
_SHAPES = 3
_DISTINCT = 1e-3
_NEARLY_NORMAL = 1000
_ALL = slice(None)
_STRETCH = 64  # draws that are looked up at once, so that their values stay in the cache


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
    variation: float
    """The draw's standard deviation over its mean, if it is an amount such as a demand; else 0."""


def sources_of(segments: Sequence[Segment], means: Array) -> list[Source]:
    """The segments that have coordinates, longest first. `means` are their standard draws'."""
    drawn = [segment for segment in segments if segment.width]
    counts = {segment: min(segment.draws or segment.width, segment.width) for segment in drawn}
    sources: list[Source] = []
    for segment in sorted(drawn, key=lambda segment: -counts[segment])[:_MOST_SOURCES]:
        length = math.ceil(counts[segment])
        # Arrivals outnumber services by those still waiting at the end, yet the k-th of each
        # belong to one customer. Equal lengths keep them in step.
        if sources and sources[-1].length - length <= 1.5 * math.sqrt(length):
            length = min(sources[-1].length, segment.width)
        opaque = segment.law is None and segment.family in ("uniform", "")
        draw = _quantiles(segment, means[segment.start] if segment.start < len(means) else np.nan)
        shapes = _orthonormal([draw, _UPPER_TAIL, _LOWER_TAIL, _MIDDLES])
        variation = draw.std() / draw.mean() if draw.mean() > draw.std() / 2 > 0 else 0.0
        sources.append(Source(name_of(segment), segment.start, length, shapes, opaque, variation))
    return sources


def name_of(segment: Segment) -> str:
    return segment.where or segment.name


def _quantiles(segment: Segment, mean: float) -> Array:
    """A guess at the draw in each cell. A wrong one weakens the controls, and biases nothing."""
    if segment.law is not None:
        law = segment.law.element(0)
        values = law.place(law.invert(Points(_MIDDLES[:, None])))[:, 0]
        return np.asarray(values / (np.abs(values).max() or 1.0))
    if segment.family == "gamma" and mean > 0:
        return np.asarray(special.gammaincinv(mean, _MIDDLES))
    if segment.family == "poisson" and 0 < mean < _NEARLY_NORMAL:
        below = special.pdtr(np.arange(2 * _NEARLY_NORMAL), mean)
        return np.searchsorted(below, _MIDDLES).astype(float)
    return _QUANTILES.get(segment.family, special.ndtri(_MIDDLES))


def _orthonormal(tables: Sequence[Array]) -> Array:
    """Gram and Schmidt's basis of the first tables that are not combinations of earlier ones."""
    basis: list[Array] = []
    for table in tables:
        rest = table - table.mean()
        for shape in basis:
            rest = rest - shape * (shape @ rest) / CELLS
        if rest.std() > _DISTINCT * table.std():
            basis.append((rest - rest.mean()) / rest.std())
    return np.array(basis[:_SHAPES])


@dataclass(frozen=True)
class Feed:
    """A source's draws, spread evenly over the steps of a path.

    So sources of unequal length are matched by the fraction of their draws that they have made.
    """

    source: Source
    steps: int
    delay: int = 0
    """In draws: a customer's wait depends on their own arrival, and the service before."""

    def edges(self) -> Array:
        """(steps + 1,): step t holds the draws from edge t up to edge t + 1."""
        edges = -(np.arange(self.steps + 1) * self.source.length // -self.steps)
        return np.maximum(edges - self.delay, 0)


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
        self.weights = batch.weigh(np.ones((len(batch), 1)))
        self._cells: dict[Source, Array] = {}
        self._columns: dict[Control, Array] = {}

    def cells(self, source: Source) -> Array:
        """(length, n): the cell of each draw."""
        if source not in self._cells:
            assert self.batch.points is not None
            uniforms = self.batch.points[:, source.start : source.start + source.length].uniforms
            cells = np.empty(uniforms.shape, np.int16)
            np.multiply(uniforms, CELLS, out=cells, casting="unsafe")
            self._cells[source] = np.ascontiguousarray(cells.T)
        return self._cells[source]

    def by_step(self, feed: Feed, table: Array, rows: Array | slice = _ALL) -> Array:
        """(steps, rows): the table's values for the feed's draws, added up within each step."""
        cells, edges = self.cells(feed.source)[:, rows], feed.edges()
        sums = np.zeros((feed.steps, cells.shape[1]), table.dtype)
        for position in range(np.diff(edges).max()):
            draw = edges[:-1] + position
            values = table.take(cells.take(draw, axis=0, mode="clip"))
            values[draw >= edges[1:]] = 0
            sums += values
        return sums

    def summed(self, source: Source, tables: Array, weights: Array) -> Array:
        """(n, tables * k): each table's values for the draws, summed under (k, length) weights."""
        cells, tables = self.cells(source), tables.astype(np.float32)
        sums = np.zeros((len(tables), len(weights), cells.shape[1]))
        for start in range(0, source.length, _STRETCH):
            stretch = slice(start, start + _STRETCH)
            sums += weights[:, stretch] @ tables.take(cells[stretch], axis=1)
        return np.vstack(list(sums)).T

    def path(self, source: Source, steps: int) -> Array:
        """(steps, n): the standardized draws, added up within each step."""
        return self.by_step(Feed(source, steps), source.shapes[0].astype(np.float32))

    def unweighted(self, control: Control) -> Array:
        if control not in self._columns:
            self._columns[control] = control.columns(self).astype(float)
        return self._columns[control]

    def columns(self, control: Control) -> Array:
        """(n, k) values of a control, times the rows' weights."""
        return self.batch.weigh(self.unweighted(control))
