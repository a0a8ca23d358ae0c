"""What a scout found, and how two finds compare."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varred_core.arrays import Array

NEGLIGIBLE = 1 / 2  # of the half-width: in quadrature it adds a tenth
PERSISTS = 0.75  # of a find: a smooth misfit loses half or more with half of the tails
A_TRACE = 1  # standard deviation of the target: an event that other inputs scale can be so small
_AN_EVENT = 3  # standard deviations of the target: more than a fit's own drift
LEVEL = 1.1  # as a ratio, within which two finds are of one size


@dataclass(frozen=True, eq=False)
class Find:
    """What one scout found: `move` is in normal scores, and zero where it kept to a usual row."""

    move: Array
    excess: Array
    """(t,): how far its values lie past all the stage's, once the plan has adjusted them."""
    danger: float
    """The most that this could add to an interval, as a share of the half-width."""
    size: float
    """The largest excess, in standard deviations of its target."""
    is_a_sum: bool = False

    @property
    def is_large(self) -> bool:
        return self.size > _AN_EVENT

    @cached_property
    def axes(self) -> Array:
        return np.flatnonzero(self.move)

    def growth_to(self, other: "Find") -> float:
        """How many times the larger of the two is the smaller."""
        least, most = sorted((self.danger, other.danger))
        return most / least if least and self.excess @ other.excess > 0 else np.inf

    def is_like(self, other: "Find") -> bool:
        return self.growth_to(other) < LEVEL

    def outgrows(self, other: "Find") -> bool:
        return self.size >= LEVEL * other.size_toward(self)

    def size_toward(self, other: "Find") -> float:
        return self.size if self.excess.dot(other.excess) > 0 else 0.0

    def shows(self, other: "Find") -> bool:
        """Whether this may hold the cause of the other, at whatever size."""
        return self.size_toward(other) > min(A_TRACE, PERSISTS * other.size)


def causes(finds: list[Find]) -> Iterator[Find]:
    """Finds of one size have one cause. Gives one for each, and a sum if there is any."""
    left = [find for find in finds if find.danger > NEGLIGIBLE]
    while left:
        worst = max(left, key=lambda find: find.danger)
        alike = [find for find in left if find is worst or find.is_like(worst)]
        left = [find for find in left if find not in alike]
        yield max(alike, key=lambda find: find.is_a_sum)
