"""Sources of randomness: what tells them apart, and the coordinates that each one gets."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from varred_core.arrays import Array
from varred_core.draws.frames import Path
from varred_core.laws.inversion import Inverse, fastest_inverse
from varred_core.laws.marginal import Classic

FEW_VALUES = 8
"""A parameter with more values than this, or an array with more columns, is one source's own."""


class Kind(NamedTuple):
    """A standard law that draws are made from: a family of `scipy.stats`, and its shapes."""

    family: str
    shapes: tuple[float, ...] = ()


UNIFORM, NORMAL, EXPONENTIAL = Kind("uniform"), Kind("norm"), Kind("expon")


class Source(NamedTuple):
    """What tells draws apart. It names no file, because code sent to a worker loses that."""

    path: Path
    generator: str
    kind: Kind
    bulk: bool  # whether it draws arrays
    parameter: Hashable = None

    @property
    def name(self) -> str:
        """The path, and after a semicolon whatever else may differ along one path."""
        details = [self.generator, self.kind.shapes or None, self.parameter, "arrays" * self.bulk]
        described = ", ".join(str(detail) for detail in details if detail not in (None, ""))
        return "; ".join(filter(None, [" from ".join(self.path), described]))


@dataclass(frozen=True)
class Site:
    """A source with its coordinates."""

    source: Source
    start: int
    width: int
    where: str
    draws: float
    """The mean number in a replication."""
    row_axis: int = 0
    """In a vectorized simulation, the axis of its draws that runs over rows."""
    lanes: int = 1
    """The columns of the narrow arrays that it draws. Each has its coordinates side by side."""
    partner: str | None = None
    """In a comparison, the name that it and the other system's source both overflow by."""

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)


@dataclass(frozen=True)
class Layout:
    """The sites of a simulation, and how far a draw must be followed to find its own."""

    sites: tuple[Site, ...] = ()
    forks: frozenset[Path] = frozenset()
    """The paths that are reached from several callers."""
    splits: frozenset[Path] = frozenset()
    """The paths whose draws are told apart by a parameter."""
    shared: frozenset[Path] = frozenset()
    """The paths along which several generators draw, each a source of its own."""


@lru_cache(maxsize=256)
def inverse_of(kind: Kind) -> Inverse:
    return fastest_inverse(Classic(getattr(stats, kind.family), kind.shapes))


@lru_cache(maxsize=256)
def moments_of(kind: Kind) -> Array:
    return np.array(inverse_of(kind).marginal.moments(), float)
