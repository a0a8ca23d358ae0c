"""A randomly shifted lattice, folded by the tent map.

    point i = |2 frac(radical_inverse(i) z + shift) - 1|

The fold makes f periodic without changing its mean. For an f that is smooth up to the faces of the
cube, in few dimensions, the variance then falls nearly as n^-4, faster than with Sobol' points.
Unbounded inputs spoil that rate. Hickernell (2002); Cools, Kuo and Nuyens (2006).
"""

from functools import lru_cache

import numpy as np

from varred_core import (
    Array,
    Design,
    NotApplicable,
    Pilot,
    Points,
    SequenceSampler,
    Technique,
    hookimpl,
)
from varred_lattice.vector import GENERATING_VECTOR, LEVELS


class Lattice(Design):
    """Tent-folded lattice points; for smooth targets in few dimensions."""

    name = "lattice"
    order = 20
    pays_from = 8192

    def learn(self, pilot: Pilot) -> SequenceSampler:
        if not 0 < pilot.integrand.dimension <= len(GENERATING_VECTOR):
            raise NotApplicable(f"it covers 1 to {len(GENERATING_VECTOR)} dimensions")
        return FoldedLattice(pilot.integrand.dimension)


class FoldedLattice(SequenceSampler):
    """A key is the shift: an odd multiple of 2^-52, so that no folded point is 0 or 1."""

    longest = 2**LEVELS
    best_rate = 4.0
    reads_rng = False

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def randomize(self, replicates: int, length: int, rng: np.random.Generator) -> Array:
        return (2 * rng.integers(2**51, size=(replicates, self.dimension)) + 1) * 2.0**-52

    def points(self, keys: Array, start: int, count: int, rng: np.random.Generator) -> Points:
        # With x and the shift s in [0, 1), the tent of frac(x + s) is | |2 x + 2 s - 2| - 1 |.
        shifts = 2 * ((keys + _unshifted(np.array([start]), self.dimension).T) % 1) - 2
        opening = _doubled_opening(count, self.dimension)
        u = np.add(opening[:, None], shifts.T[:, :, None], order="C").reshape(self.dimension, -1)
        np.abs(u, out=u)
        u -= 1
        return Points(np.abs(u, out=u).T)


def _unshifted(numbers: Array, dimension: int) -> Array:
    """(d, n): the lattice's points with these numbers."""
    levels = np.arange(LEVELS)
    reversed_bits = (numbers[:, None] >> levels & 1) @ (1 << levels[::-1])
    return np.asarray(
        np.outer(GENERATING_VECTOR[:dimension], reversed_bits) % 2**LEVELS / 2**LEVELS
    )


@lru_cache(maxsize=16)
def _doubled_opening(count: int, dimension: int) -> Array:
    """Every later stretch of the sequence is a shift of its first points."""
    return 2 * _unshifted(np.arange(count), dimension)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Lattice()]
