"""The one shape that every model, and every reformulation of one, takes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType

import numpy as np

from varred_core.arrays import Array, stacked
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
    """(n, 2): in a comparison, the first target of each system."""
    points: Points | None = None
    """The points that the model itself got, after every change of variables, if they were kept.

    Under the weights they are uniform on the cube, so any function of them has a known mean.
    """

    def __len__(self) -> int:
        return len(self.values)

    def weigh(self, columns: Array) -> Array:
        """(n, k) columns times the weights."""
        return columns if self.weights is None else columns * self.weights[:, None]

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """The rows of several batches of one integrand."""
        if len(batches) == 1:
            return batches[0]
        first = batches[0]
        return cls(
            values=np.concatenate([batch.values for batch in batches]),
            weights=stacked(batches, "weights"),
            outputs=stacked(batches, "outputs"),
            margin=stacked(batches, "margin"),
            variables={
                k: np.concatenate([b.variables[k] for b in batches]) for k in first.variables
            },
            draws=tuple(map(np.concatenate, zip(*(b.draws for b in batches), strict=False))),
            checks={k: np.concatenate([b.checks[k] for b in batches]) for k in first.checks},
            systems=stacked(batches, "systems"),
            points=Points.join([b.points for b in batches if b.points is not None])
            if all(b.points is not None for b in batches)
            else None,
        )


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
    segments: tuple[Segment, ...] = ()
    axes: Mapping[str, tuple[int, ...]] = MappingProxyType({})
    """For each auxiliary that is drawn by inversion, the coordinates that determine it."""
    complete: bool = True
    """False if the weights leave out a region where the targets, but not all else, are zero."""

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
        self.evaluations = inner.evaluations
        self.complete = inner.complete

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
