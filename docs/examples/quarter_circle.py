"""pi/4, by hit or miss with two controls; `quarter_circle.py:height` integrates one input out."""

import numpy as np
from scipy import stats

from varred_core import Auxiliary, Problem


def dart(x, y):
    return {"hit": x**2 + y**2 <= 1, "inner": x + y <= 1, "outer": x + y >= np.sqrt(2)}


problem = Problem(
    dart,
    {"x": stats.uniform(), "y": stats.uniform()},
    auxiliary=[Auxiliary("inner", mean=0.5), Auxiliary("outer", mean=(2 - np.sqrt(2)) ** 2 / 2)],
)
height = Problem(lambda x: np.sqrt(1 - x**2), {"x": stats.uniform()})
