"""Shifted Kronecker points: point i is frac(shift + i * steps), with irrational steps."""

from dataclasses import dataclass

import numpy as np

from varred_core import Array, Design, NotApplicable, Pilot, Points, Sampler, Technique, hookimpl

PRIMES = [2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37]


@dataclass(frozen=True)
class Kronecker(Design):
    """Evenly spread points from the square roots of primes."""

    name = "kronecker"
    size: int = 32  # an option: --use kronecker:size=128

    def learn(self, pilot: Pilot) -> Sampler:
        if pilot.integrand.dimension > len(PRIMES):
            raise NotApplicable(f"it covers at most {len(PRIMES)} dimensions")
        steps = np.sqrt(PRIMES[: pilot.integrand.dimension])
        return ShiftedPattern(np.outer(np.arange(self.size), steps))


class ShiftedPattern(Sampler):
    def __init__(self, pattern: Array) -> None:
        self.pattern, self.unit = pattern, len(pattern)

    def points(self, start: int, units: int, rng: np.random.Generator) -> Points:
        shifts = rng.random((units, 1, self.pattern.shape[1]))
        u = ((shifts + self.pattern) % 1).reshape(units * self.unit, -1)
        return Points(u.clip(2.0**-53))


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Kronecker()]
