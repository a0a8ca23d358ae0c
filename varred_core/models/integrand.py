"""The one shape that every model, and every reformulation of one, takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.law import Law
from varred_core.laws.points import Points


@dataclass(frozen=True)
class Batch:
    """What n points gave, for t targets."""

    values: Array
    """(n, t): the mean of `values * weights` is the answer."""
    weights: Array | None = None
    """(n,) likelihood ratios, where the points were tilted."""
    outputs: Array | None = None
    """(n, t): the targets as the model itself gave them; None where a stand-in ran."""
    margin: Array | None = None
    """(n,): under `above` or `below`, how far past the threshold each row is."""
    variables: Mapping[str, Array] = field(default_factory=dict)
    """(n, ...) values of the auxiliaries that were drawn, by name."""
    draws: tuple[Array, ...] = ()
    """(n, k) blocks of the standard draws behind the rows; see `Integrand.draw_moments`."""
    checks: Mapping[str, Array] = field(default_factory=dict)
    """(n, k) columns that have mean zero if the declaration that names them is true."""
    systems: Array | None = None
    """(n, k): where there are k systems, the first target of each."""
    points: Points | None = None
    """The points that the model itself got, after every change of variables, if they were kept.

    Under the weights they are uniform on the cube, so any function of them has a known mean.
    """
    totals: Array | None = None
    """(n, c) columns of mean zero: for each source of a simulation, the centred sum of the draws
    that the replication used, those past its coordinates included."""
    used: Array | None = None
    """(n, segments): how many of each segment's coordinates, from its first, the row depends on."""
    own: Array | None = None
    """(n, k, t): where the values are contrasts of k systems, the targets of each."""
    failures: Array | None = None
    """(n, systems) bytes, where the problem goes on past failed runs: why each failed, or b""."""
    record: Mapping[str, Array] = field(default_factory=dict)
    """(n, ...) seeds, inputs and outputs as the model had them, if a table of runs is wanted."""
    raw: Array | None = None
    """(n, k): where the values are columns for quantiles and the like, the outputs behind them."""

    @property
    def failed(self) -> Array:
        """(n,): whether a row's values stand in for those of a failed run."""
        if self.failures is None:
            return np.zeros(len(self), bool)
        return np.asarray((self.failures != b"").any(axis=1))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> "Batch":
        """Some of the rows."""
        return _combined([self], lambda parts: parts[0][rows])

    def weigh(self, columns: Array) -> Array:
        """(n, k) columns times the weights."""
        return columns if self.weights is None else columns * self.weights[:, None]

    def with_margin(self) -> Array:
        """The values, with the margin in place of the first if there is one."""
        if self.margin is None:
            return self.values
        return np.column_stack([self.margin, self.values[:, 1:]])

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """The rows of several batches of one integrand."""
        return batches[0] if len(batches) == 1 else _combined(batches, _stacked)


def _stacked(parts: Sequence[Any]) -> Any:
    return Points.join(parts) if isinstance(parts[0], Points) else np.concatenate(parts)


def _combined(batches: Sequence[Batch], combine: Callable[[Sequence[Any]], Any]) -> Batch:
    """Apply a function of row-wise arrays to every field. What some batch lacks is left out."""

    def apply(parts: Sequence[Any]) -> Any:
        if any(part is None for part in parts):
            return None
        if isinstance(parts[0], Mapping):
            shared = [name for name in parts[0] if all(name in part for part in parts)]
            return {name: combine([part[name] for part in parts]) for name in shared}
        if isinstance(parts[0], tuple):
            return tuple(map(combine, zip(*parts, strict=False)))
        return combine(parts)

    names = [column.name for column in fields(Batch)]
    return Batch(**{name: apply([getattr(batch, name) for batch in batches]) for name in names})


@dataclass(frozen=True)
class Segment:
    """The coordinates that belong to one input, or to one call site of a simulation."""

    name: str
    start: int
    width: int
    law: Law | None = None
    """The law of a declared input; None for a call site."""
    family: str = ""
    """What a call site draws, such as "exponential"."""
    where: str = ""
    """The user's `file:line` that a call site's draws come from."""
    draws: float | None = None
    """How many draws a call site makes in a replication, on average."""

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)


class Integrand(ABC):
    """A function on the unit cube whose mean is wanted."""

    dimension: int
    cost: float
    """Counted, not timed: nominal nanoseconds per row."""
    inversion_cost: float = 0.0
    """What `evaluate` costs per row beyond that, where `sample` has a much faster route."""
    evaluations: int = 1
    """How many evaluations one row counts as."""
    footprint: int = 0
    """How many values one row draws, where that is more than its dimension."""
    breadth: int = 0
    """How many values one row of its batch holds, where those may be far more than that."""
    segments: tuple[Segment, ...] = ()
    axes: Mapping[str, tuple[int, ...]] = MappingProxyType({})
    """For each auxiliary that is drawn by inversion, the coordinates that determine it."""
    complete: bool = True
    """False if the weights leave out a region where the targets, but not all else, are zero."""
    reads_rng: bool = True
    """False if `evaluate` never does, so that none need be seeded for it."""

    @abstractmethod
    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        """One row for each point. `rng` supplies any draws that the points do not cover."""

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        """Independent rows, by the fastest route. Their `draws` may be missing."""
        return self.evaluate(Points.random(rng, rows, self.dimension), rng)

    def draw_moments(self) -> tuple[Array, Array]:
        """The exact means and variances of `Batch.draws`, its blocks laid side by side."""
        return np.empty(0), np.empty(0)

    def restricted(self, names: Sequence[str]) -> "Integrand | None":
        """A map that draws just these auxiliaries without running the model, if there is one."""
        return None


class ChangeOfVariables(Integrand):
    """An integrand that moves the points, and perhaps weighs them, before another sees them."""

    def __init__(self, inner: Integrand, *, cost: float = 0.0, extra_coordinates: int = 0) -> None:
        self.inner = inner
        self.dimension = inner.dimension + extra_coordinates
        self.cost = inner.cost + inner.inversion_cost + cost
        self.evaluations, self.footprint = inner.evaluations, inner.footprint
        self.complete = inner.complete
        self.reads_rng = inner.reads_rng or type(self).evaluate is not ChangeOfVariables.evaluate

    @abstractmethod
    def transform(self, points: Points) -> tuple[Points, Array | None]:
        """The inner integrand's points, and their (n,) weights, or None if the law is kept."""

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        moved, weights = self.transform(points)
        batch = self.inner.evaluate(moved, rng)
        if weights is None:
            return batch
        return replace(batch, weights=weights if batch.weights is None else weights * batch.weights)

    def draw_moments(self) -> tuple[Array, Array]:
        return self.inner.draw_moments()


def innermost(integrand: Integrand) -> Integrand:
    """The model inside any changes of variables."""
    while not integrand.segments and hasattr(integrand, "inner"):
        integrand = integrand.inner
    return integrand
