"""The chance that a bridge network is cut, when each link fails with chance 1e-3."""

import numpy as np
from scipy import stats

from varred_core import Problem


def is_cut(up):
    a, b, c, d, e = up.T.astype(bool)
    return ~(a & d | b & e | a & c & e | b & c & d)


# The exact chance is 2.001995002e-6.
problem = Problem(is_cut, {"up": stats.bernoulli(np.full(5, 0.999))})
