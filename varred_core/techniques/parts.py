"""What a design and an adjustment become, once they have learnt from a pilot."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.statistics.summary import Estimate, Summary


@dataclass(frozen=True)
class Chart:
    """The data of a figure. For bars, `x` holds their labels."""

    kind: Literal["bars", "scatter"]
    x_label: str
    y_label: str
    x: Sequence[float] | Sequence[str]
    y: Sequence[float]


@dataclass(frozen=True)
class Exhibit:
    """What a technique shows of itself in the report: a line of text, a table, a figure."""

    text: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str | float]] = ()
    chart: Chart | None = None


class Sampler(ABC):
    """A design whose points come in independent units, such as antithetic pairs."""

    unit: int = 1
    """The points in one unit."""
    probabilities: Array | None = None
    """The (g,) probabilities of the strata, if `Points.strata` labels the units."""
    least_units: int = 2
    cost: float = 0.0
    """Nominal nanoseconds per point, beyond what independent points take."""
    integrand: Integrand | None = None
    """An integrand of the same mean to use in place of the pilot's."""

    @abstractmethod
    def points(self, start: int, units: int, rng: np.random.Generator) -> Points:
        """`units * unit` points, unit after unit, from the run's unit number `start` on."""


class SequenceSampler(ABC):
    """A design of independent replicates of one sequence, which the run extends by doubling.

    Every aligned stretch of 2^k points must be a sound sample by itself.
    """

    longest: int = 2**30
    """The most points that one replicate can have."""
    best_rate: float = 3.0
    """No variance falls faster than n to the minus this; one that seems to is not believed."""
    stretches_cancel: bool = False
    """Whether a short run does better with the stretches of one replicate as its units."""
    reads_rng: bool = True
    """False if `points` never does, so that none need be seeded for it."""

    @abstractmethod
    def randomize(self, replicates: int, length: int, rng: np.random.Generator) -> Array:
        """Keys for replicates of up to `length` points: any array with a row for each."""

    @abstractmethod
    def points(self, keys: Array, start: int, count: int, rng: np.random.Generator) -> Points:
        """Points `start` to `start + count` of each key's replicate, replicate after replicate.

        `count` is a power of two that divides `start`.
        """


@dataclass(frozen=True)
class Adjusted:
    """n rows, as an estimator wants them summarized."""

    values: Array
    """(n, t), weights included."""
    controls: Array | None = None
    """(n, c) columns of mean zero."""
    strata: Array | None = None
    """(n,) labels, for the strata of `Estimator.probabilities`."""
    checks: Mapping[str, Array] = field(default_factory=dict)
    """More columns like those of `Batch.checks`."""


class Estimator(ABC):
    """An adjustment: it prepares each batch, and turns their summary into the estimate."""

    cost: float = 0.0
    """Nominal nanoseconds per row."""
    reads_draws: bool = False
    tests_tails: bool = False
    """Whether its `bias` allows for the far tails, so that the core need not."""
    probabilities: Array | None = None
    """The (g,) probabilities of the strata, if it sorts independent rows into strata."""

    @abstractmethod
    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        """The columns to summarize."""

    def estimate(self, summary: Summary) -> Estimate:
        return summary.mean()
