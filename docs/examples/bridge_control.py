"""The bridge network, with one route's length as a control. Tree: control-variates."""

import numpy as np
from scipy import stats

from varred_core import Auxiliary, Problem


def routes(t):
    a, b, c, d, e = t.T
    return {"quickest": np.minimum.reduce([a + d, a + c + e, b + c + d, b + e]), "upper": a + d}


problem = Problem(
    routes,
    {"t": stats.uniform(0, [1, 2, 3, 1, 2])},
    auxiliary=[Auxiliary("upper", mean=1.0)],
)
