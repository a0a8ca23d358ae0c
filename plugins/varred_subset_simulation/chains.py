"""Markov chains that keep the law of the normal scores above a level.

    z' = sqrt(1 - s^2) z + s w,   w ~ N(0, I),   accepted if its margin is above the level

The step keeps the normal law exactly, so its acceptance does not fall with the dimension. This is
the preconditioned Crank-Nicolson step of Cotter et al. (2013).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from varred_core import Array, Batch

Model = Callable[[Array], Batch]
"""From (n, d) normal scores."""

LENGTH = 10
"""The points in a chain, its seed among them."""


class Particles(NamedTuple):
    """k points for each of r climbs."""

    z: Array  # (r, k, d)
    margins: Array  # (r, k)
    values: Array  # (r, k, t)

    @classmethod
    def at(cls, z: Array, model: Model) -> "Particles":
        batch = model(z.reshape(-1, z.shape[2]))
        margins = np.reshape(np.asarray(batch.margin), z.shape[:2])
        return cls(z, margins, batch.values.reshape(*z.shape[:2], -1))


def seeds_among(
    particles: Particles, passed: Array, count: int, rng: np.random.Generator
) -> Particles:
    """Systematic resampling of those that passed. A climb with none goes on from any."""
    places = (np.arange(count) + rng.random((len(passed), 1))) / count
    ranks = (places * passed.sum(axis=1, keepdims=True)).astype(int)
    climbs = np.arange(len(passed))[:, None]
    chosen = np.argsort(~passed, axis=1, kind="stable")[climbs, ranks]
    return Particles(*(field[climbs, chosen] for field in particles))


def chains_from(
    seeds: Particles, level: float, step: float, model: Model, rng: np.random.Generator
) -> tuple[Particles, float]:
    """Every point of a chain from each seed, and the share of the steps that were accepted."""
    states, accepted = [seeds], 0.0
    for _ in range(LENGTH - 1):
        z = np.sqrt(1 - step**2) * states[-1].z + step * rng.standard_normal(seeds.z.shape)
        proposed = Particles.at(z, model)
        refused = proposed.margins <= level
        for new, old in zip(proposed, states[-1], strict=True):
            new[refused] = old[refused]
        states.append(proposed)
        accepted += 1 - refused.mean()
    joined = (np.concatenate(field, axis=1) for field in zip(*states, strict=True))
    return Particles(*joined), accepted / (LENGTH - 1)
