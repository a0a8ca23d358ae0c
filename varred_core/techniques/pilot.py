"""What a technique may look at, and spend, while it learns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand, Segment
from varred_core.models.variables import Variable
from varred_core.techniques.parts import Sampler, SequenceSampler


@dataclass(frozen=True)
class SharedRows:
    """Rows to learn from, with what is known of them."""

    batch: Batch
    units: Array
    """(n,) labels from 0: each row's independent unit, such as its replicate. Units are of one
    size, and the mean of each is unbiased."""
    segments: tuple[Segment, ...]
    """What the coordinates of `batch.points` belong to."""
    integrand: Integrand
    variables: tuple[Variable, ...]
    forced: bool
    """Whether the adjustment runs whatever it gains. If not, decline where it gains nothing."""
    rng: np.random.Generator
    variance_to_beat: float = math.inf
    """The least that another adjustment has left of the first target's estimate. A slow fit may
    decline as soon as it is far behind."""

    def __getitem__(self, rows: Array | slice) -> "SharedRows":
        """Some of the rows."""
        return replace(self, batch=self.batch[rows], units=self.units[rows])


class Pilot(Protocol):
    """No row that a technique sees here is ever adjusted by what it learns from it."""

    integrand: Integrand
    """The problem, after the plan's earlier reformulations."""
    reformulated: bool
    """Whether there were any."""
    sampler: Sampler | SequenceSampler | None
    """For an adjustment, the plan's design; None for independent points."""
    variables: tuple[Variable, ...]
    """The declared auxiliaries, less what was refuted."""
    refuted: tuple[str, ...]
    """The declarations refuted so far. Raising `Refuted` adds one, and the advisor starts over."""
    hints: tuple[object, ...]
    run_size: int
    """About how many rows the main run will have."""
    rationed: bool
    """Whether evaluations are so dear that a second of fitting is cheap beside them."""
    forced: bool
    """Whether the plan runs whatever it gains. If not, decline where a gain is unlikely."""

    @property
    def survey(self) -> Batch:
        """Independent rows of the problem as the user gave it. Asking may cost evaluations."""

    @property
    def rng(self) -> np.random.Generator:
        """The technique's own random stream."""

    @property
    def budget(self) -> int:
        """How many more rows of the integrand may be evaluated; beyond, `OverBudget` is raised."""

    def evaluate(self, points: Points, integrand: Integrand | None = None) -> Batch:
        """Evaluate the integrand, or another one. Draws beyond the points are fresh each time."""

    def evaluate_pair(self, first: Points, second: Points) -> tuple[Batch, Batch]:
        """Evaluate two sets of points, row by row on the same draws beyond the points."""

    def sample(self, rows: int) -> tuple[Points, Batch]:
        """Uniform points and their rows, shared between techniques.

        There may be more than `rows`, or fewer if the budget is short. They need not be
        independent: they are the run's own first rows, where those are enough.
        """

    def relative_costs(self, counted: Array, measure: Callable[[], Array]) -> Array:
        """The counted costs, unless `measure()` finds their ratios off by a factor of 3 or more.

        Going through here records the clock's part, so that the run can be replayed.
        """

    def seconds_per_row(self, points: Points, integrand: Integrand | None = None) -> float:
        """Time an evaluation. Use the result in `relative_costs` only."""
