"""The chance that the weakest of five parts outlives the rest, by conditioning on its life."""

import numpy as np
from scipy import stats

from varred_core import Auxiliary, Problem


def outlives(weak, others):
    return weak > others.max(axis=1)


# The exact chance is 24 / (101 * 102 * 103 * 104).
problem = Problem(
    outlives,
    {"weak": stats.expon(scale=0.01), "others": stats.expon(scale=np.ones(4))},
    auxiliary=[Auxiliary("weak", conditional_mean=lambda life: np.expm1(-life) ** 4)],
)
