"""Evenly spread points, for the mean of a function that is cheap to evaluate."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from varred_core.laws.points import Points

_MIDDLE = 2.0**-31  # of a cell, so that no coordinate is 0
_MOST_AXES = 1024


def net_blocks(count: int, dimension: int, size: int, rng: np.random.Generator) -> Iterator[Points]:
    """So many points of one scrambled Sobol' sequence, in blocks of `size`, a power of two."""
    covered = min(dimension, _MOST_AXES)
    sequence = qmc.Sobol(covered, seed=rng)
    for start in range(0, count, size):
        net = sequence.random(size)[: count - start] + _MIDDLE
        yield Points(np.hstack([net, Points.random(rng, len(net), dimension - covered).uniforms]))
