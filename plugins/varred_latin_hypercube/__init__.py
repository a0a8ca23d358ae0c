"""Latin hypercube sampling: m points that fall one in each m-th of every coordinate's range.

    u[i, j] = (permutation_j(i) + uniform) / m

It removes the additive part of f, the sum of its one-input effects, and can raise the variance by
at most m / (m - 1). The interval comes from independent hypercubes. McKay, Beckman and Conover
(1979); Stein (1987).
"""

from dataclasses import dataclass

import numpy as np

from varred_core import Design, Pilot, Points, Sampler, Technique, hookimpl

_LEAST_SIZE = 4
"""Smaller hypercubes remove too little."""
_FORCED, _RACING = (24, 256), (1024, 64)
"""The hypercubes that a run should hold, and their largest size. In the race a trial is a small
part of the run, and must still hold enough of them to show their variance."""


@dataclass(frozen=True)
class LatinHypercube(Design):
    """Even coverage of every input's range; for nearly additive targets."""

    name = "latin-hypercube"
    order = 30
    pays_from = 8192
    yields_to_sequences = True

    size: int | None = None
    """The points in one hypercube. By default it grows with the run, up to 256."""

    def __post_init__(self) -> None:
        if self.size is not None and not 2 <= self.size <= 2**16:
            raise ValueError(f"size must be from 2 to 65536, not {self.size}.")

    def learn(self, pilot: Pilot) -> Sampler:
        hypercubes, largest = _FORCED if pilot.forced else _RACING
        fitting = 2 ** int(np.log2(np.clip(pilot.run_size // hypercubes, _LEAST_SIZE, largest)))
        return Hypercubes(pilot.integrand.dimension, self.size or fitting)


class Hypercubes(Sampler):
    least_units = 16

    def __init__(self, dimension: int, size: int) -> None:
        self.dimension, self.unit, self.cost = dimension, size, 12.0 * dimension

    def points(self, start: int, units: int, rng: np.random.Generator) -> Points:
        slices = np.broadcast_to(
            np.arange(self.unit, dtype=float), (self.dimension, units, self.unit)
        )
        shuffled = rng.permuted(slices, axis=2).reshape(self.dimension, units * self.unit).T
        u = Points.random(rng, units * self.unit, self.dimension).uniforms
        u += shuffled
        u /= self.unit
        return Points(np.minimum(u, 1 - 2.0**-53, out=u))


@hookimpl
def varred_techniques() -> list[Technique]:
    return [LatinHypercube()]
