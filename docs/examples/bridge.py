"""The quickest way across a five-link bridge network, with nothing declared. Tree: antithetic."""

import numpy as np
from scipy import stats

from varred_core import Problem


def quickest(t):
    a, b, c, d, e = t.T
    return np.minimum.reduce([a + d, a + c + e, b + c + d, b + e])


# The exact mean is 1339/1440.
problem = Problem(quickest, {"t": stats.uniform(0, [1, 2, 3, 1, 2])})
