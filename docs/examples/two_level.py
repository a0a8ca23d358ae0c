"""A finely stepped path, with a coarse approximation of unknown mean as its control."""

import numpy as np

from varred_core import Auxiliary, Problem

STEPS = 256


def coarse(end):
    return np.maximum(np.exp(0.2 * end + 0.03) - 1, 0)


def simulate(rng, n):
    steps = rng.normal(size=(n, STEPS)) / np.sqrt(STEPS)
    price = np.prod(1 + 0.05 / STEPS + 0.2 * steps, axis=1)
    return {"fine": np.maximum(price - 1, 0), "coarse": coarse(steps.sum(axis=1))}


# Try `--use two-level`.
problem = Problem(
    simulate, auxiliary=[Auxiliary("coarse", sample=lambda rng, n: coarse(rng.normal(size=n)))]
)
