"""Run a function that draws from a generator, on NumPy's own draws or on a design's points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ProblemError
from varred_core.laws.points import Points
from varred_core.problems.user_code import failure
from varred_core.sampling.declared import only_row, snapshot
from varred_core.sampling.integrand import Segment
from varred_core.sampling.outputs import Outputs, named, stack_rows
from varred_core.sampling.streams.generator import PlannedGenerator
from varred_core.sampling.streams.sites import Site, inverse_of, moments_of
from varred_core.sampling.streams.tapes import BatchTape, Tape


@dataclass(frozen=True)
class Simulation:
    """`function(rng, *given)`; a vectorized one with nothing given gets the number of rows."""

    function: Callable[..., Any]
    role: str
    vectorized: bool
    sites: tuple[Site, ...] = ()
    draws_per_row: float = 0.0
    inversion_cost: float = 0.0
    """Nominal nanoseconds per row that points cost over NumPy's own draws."""

    @property
    def dimension(self) -> int:
        return sum(site.width for site in self.sites)

    @property
    def cost(self) -> float:
        if self.vectorized:
            return 10 + 12 * self.draws_per_row
        scalar_draws = sum(1 if site.place.bulk else site.width for site in self.sites)
        return 1000 + 450 * scalar_draws + 20 * self.draws_per_row

    def segments(self, offset: int = 0) -> tuple[Segment, ...]:
        return tuple(
            Segment(
                site.place.location, offset + site.start, site.width, None, site.place.kind.family
            )
            for site in self.sites
        )

    def draw_moments(self) -> tuple[Array, Array]:
        moments = np.reshape([moments_of(site.place.kind) for site in self.sites], (-1, 2))
        means, variances = np.repeat(moments, [site.width for site in self.sites], axis=0).T
        return means, variances

    def evaluate(
        self, points: Points, rng: np.random.Generator, given: Sequence[Array] = ()
    ) -> tuple[Outputs, tuple[Array, ...]]:
        """The outputs, and the standard draws that each site had on offer."""
        if not self.sites:
            return self.run(rng, len(points), given), ()
        blocks = {site: inverse_of(site.place.kind)(points[:, site.columns]) for site in self.sites}
        tape = self.tape(blocks, rng, len(points))
        generator = PlannedGenerator(rng.bit_generator, tape)
        return self.run(generator, len(points), given, tape.start_row), tuple(blocks.values())

    def tape(
        self,
        blocks: Mapping[Site, Array],
        rng: np.random.Generator,
        rows: int,
        recording: bool = False,
    ) -> Tape:
        entropy = int(rng.integers(2**63))
        if self.vectorized:
            return BatchTape(blocks, entropy, rows, recording=recording)
        return Tape(blocks, entropy, recording=recording)

    def run(
        self,
        generator: Any,
        rows: int,
        given: Sequence[Array] = (),
        start_row: Callable[[int], None] | None = None,
    ) -> Outputs:
        try:
            if self.vectorized:
                values: Sequence[Any] = [each.copy() for each in given]
                return named(self.function(generator, *(values or [rows])))
            function, results = self.function, []
            arguments = zip(*map(one_by_one, given), strict=True) if given else [()] * rows
            for row, values in enumerate(arguments):
                if start_row:
                    start_row(row)
                result = function(generator, *values)
                results.append(result if type(result) is float else snapshot(result))
        except ProblemError:
            raise
        except (Exception, SystemExit) as error:
            raise failure(self.role, error) from None
        return stack_rows(results)

    def row_by_row(self) -> "Simulation":
        """A vectorized simulation whose rows share a draw, called for one row at a time."""
        return Simulation(_OneRow(self.function), self.role, vectorized=False)


@dataclass(frozen=True)
class _OneRow:
    function: Callable[..., Any]

    def __call__(self, rng: np.random.Generator) -> Any:
        return only_row(self.function(rng, 1))


def one_by_one(values: Array) -> list[Any]:
    """The rows of an array: Python numbers, or arrays of their own."""
    rows: list[Any] = values.tolist() if values.ndim == 1 else list(values.copy())
    return rows
