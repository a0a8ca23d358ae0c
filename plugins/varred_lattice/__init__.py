"""A randomly shifted lattice, folded by the tent map.

    point i = 1 - |2 frac(radical_inverse(i) z + shift) - 1|

The fold makes f periodic without changing its mean. For an f that is smooth up to the faces of the
cube, in few dimensions, the variance then falls nearly as n^-4, faster than with Sobol' points.
Unbounded inputs spoil that rate. Hickernell (2002); Cools, Kuo and Nuyens (2006).
"""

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

    def learn(self, pilot: Pilot) -> SequenceSampler:
        if not 0 < pilot.integrand.dimension <= len(GENERATING_VECTOR):
            raise NotApplicable(f"it covers 1 to {len(GENERATING_VECTOR)} dimensions")
        return FoldedLattice(pilot.integrand.dimension)


class FoldedLattice(SequenceSampler):
    """A key is the shift. Fractions are held in 64 bits, where overflow takes `frac` for free."""

    longest = 2**LEVELS
    best_rate = 4.0

    def __init__(self, dimension: int) -> None:
        vector = np.array(GENERATING_VECTOR[:dimension], np.uint64)
        self._steps = vector << np.arange(63, 63 - LEVELS, -1, dtype=np.uint64)[:, None]

    def randomize(self, replicates: int, length: int, rng: np.random.Generator) -> Array:
        shifts = rng.integers(2**64, size=(replicates, self._steps.shape[1]), dtype=np.uint64)
        return shifts >> np.uint64(11) << np.uint64(11) | np.uint64(
            1 << 10
        )  # never 0 or 1 once folded

    def points(self, keys: Array, start: int, count: int, rng: np.random.Generator) -> Points:
        fractions = Points.empty(len(keys) * count, keys.shape[1], np.uint64)
        by_replicate = fractions.reshape(len(keys), count, -1)
        picked = [level for level in range(start.bit_length()) if start >> level & 1]
        by_replicate[:, 0] = keys + self._steps[picked].sum(axis=0, dtype=np.uint64)
        for level in range(count.bit_length() - 1):
            done = 1 << level
            np.add(by_replicate[:, :done], self._steps[level], out=by_replicate[:, done : 2 * done])
        signed = fractions.view(np.int64)
        return Points(np.abs(signed, out=signed) * 2.0**-63)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Lattice()]
