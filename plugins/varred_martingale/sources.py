"""The sources of a simulation, and the shapes of their draws.

A draw is known by the cell of (0, 1) that its uniform fell in. The cells are equally likely, so a
function of a draw is a table, and its exact law is that table's histogram.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core import Array, Points, Segment

CELLS = 4096
"""Rounding an exponential draw to its cell loses one part in this many of its variance."""
SEQUENCE = 8
"""A source with fewer draws than this has no past worth following."""

_MIDDLES = (np.arange(CELLS) + 0.5) / CELLS
_UPPER_TAIL, _LOWER_TAIL = -np.log1p(-_MIDDLES), np.log(_MIDDLES)
_QUANTILES = {"uniform": _MIDDLES, "expon": _UPPER_TAIL}
_MOST_SOURCES = 48
"""Shorter sources than these count through their totals alone."""
_SHAPES = 3
_DISTINCT = 1e-3
"""A table with less than this that is new adds no shape."""
_NEARLY_NORMAL = 1000
"""The mean from which a Poisson draw is taken for a normal one."""
_SAME_LENGTH = 1.5
"""In standard deviations of a Poisson count."""


@dataclass(frozen=True, eq=False)
class TabledSource:
    """The draws of one input, or of one call path."""

    name: str
    segment: int
    """Its place among the segments."""
    start: int
    width: int
    length: int
    """How many of its coordinates a typical replication uses."""
    shapes: Array
    """(3, CELLS) orthonormal tables of mean zero. The first is the draw itself; the others span
    what a model commonly makes of a draw, such as -log(u) or a lognormal."""
    variation: float
    """The draw's standard deviation over its mean, if it is an amount such as a demand; else 0."""


def sources_of(segments: Sequence[Segment], means: Array) -> list[TabledSource]:
    """The segments that have coordinates, longest first. `means` are their standard draws'."""
    drawn = [segment for segment in segments if segment.width]
    counts = {segment: min(segment.draws or segment.width, segment.width) for segment in drawn}
    sources: list[TabledSource] = []
    for segment in sorted(drawn, key=lambda segment: -counts[segment])[:_MOST_SOURCES]:
        length = math.ceil(counts[segment])
        # Arrivals outnumber services by those still waiting at the end, yet the k-th of each
        # belong to one customer. Equal lengths keep them in step.
        if sources and sources[-1].length - length <= _SAME_LENGTH * math.sqrt(length):
            length = min(sources[-1].length, segment.width)
        draw = _quantiles(segment, means[segment.start] if segment.start < len(means) else np.nan)
        shapes = _orthonormal([draw, _UPPER_TAIL, _LOWER_TAIL, _MIDDLES])
        variation = draw.std() / draw.mean() if draw.mean() > draw.std() / 2 > 0 else 0.0
        place = segments.index(segment), segment.start, segment.width
        sources.append(TabledSource(name_of(segment), *place, length, shapes, variation))
    return sources


def name_of(segment: Segment) -> str:
    return segment.where or segment.name


def _quantiles(segment: Segment, mean: float) -> Array:
    """A guess at the draw in each cell. A wrong one weakens the features, and biases nothing."""
    if segment.law is not None:
        law = segment.law.element(0)
        values = law.place(law.invert(Points(_MIDDLES[:, None])))[:, 0]
        return np.asarray(values / (np.abs(values).max() or 1.0))
    if segment.family == "gamma" and mean > 0:
        return np.asarray(special.gammaincinv(mean, _MIDDLES))
    if segment.family == "binom" and 0 < mean < 1:
        return np.asarray(1 - mean < _MIDDLES, float)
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
