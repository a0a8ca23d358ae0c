"""The draws of one source: first from its coordinates, then from a random stream of its own.

A draw is independent of those before it whichever of the two it comes from, so loops of any
length, rejection loops among them, keep their law.
"""

import math

import numpy as np

from varred_core.arrays import Array
from varred_core.draws.sites import Site, Source, moments_of

NOTHING = np.empty(0)
_COUNTS = ("poisson", "binom")


class Stream:
    def __init__(self, source: Source, site: Site | None = None, block: Array = NOTHING) -> None:
        self.source, self.site = source, site
        self.block = block  # (rows, width) standard draws, in the order of their use
        self.stack: list[float] = []  # a row's scalar draws, the next one last
        self.rest = NOTHING  # a row's bulk draws
        self.cursor = 0  # a batch's next column
        self.overflow: np.random.Generator | None = None
        self.spilled = 0
        self.spilled_sum = 0.0
        self.unused: list[int] = []  # for each finished row, how many coordinates it left
        self.past_coordinates: dict[int, float] = {}  # by row, the centred sum of those draws
        self.shapes: list[tuple[int, ...]] = []  # of its arrays, while recording
        self.where = ""

    def stacked(self, draws: Array) -> Array:
        """Scalar draws in the order and the type in which they are handed out."""
        backwards = draws[..., ::-1]
        return backwards.astype(np.int64) if self.source.kind.family in _COUNTS else backwards

    @property
    def used(self) -> int:
        """How many draws a row took past its coordinates."""
        return self.spilled - len(self.stack) - len(self.rest)

    def end_overflow(self, row: int) -> None:
        if self.site is not None:
            total = self.spilled_sum - sum(self.stack) - self.rest.sum()
            self.past_coordinates[row] = total - self.used * moments_of(self.source.kind)[0]
        self.stack.clear()
        self.rest, self.overflow, self.spilled, self.spilled_sum = NOTHING, None, 0, 0.0

    def totals_and_counts(self) -> tuple[Array, Array]:
        """For each row and lane, the centred sum of the draws used, and the coordinates used.

        The lanes' draws are handed out in turn. The sums have mean zero by Wald's identity.
        """
        assert self.site is not None
        (rows, width), lanes = self.block.shape, self.site.lanes
        taken = np.subtract(width, self.unused)[:, None]
        counts = taken if lanes == 1 else -((np.arange(lanes) - taken) // lanes)
        mean, variance = moments_of(self.source.kind)
        if not math.isfinite(variance):
            return np.zeros((rows, lanes)), counts
        centred = self.block - mean
        if any(self.unused):
            centred *= np.arange(width) < taken
        totals = np.add.reduce(centred.reshape(rows, -1, lanes), axis=1)
        for row, total in self.past_coordinates.items():
            totals[row] += total / lanes
        return totals, counts
