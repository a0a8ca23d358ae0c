"""The chance that ten claims total more than 40: a rare event, with nothing declared."""

import numpy as np
from scipy import stats

from varred_core import Problem

# The chance is 3.9259e-9.
problem = Problem(
    lambda claims: claims.sum(axis=1), {"claims": stats.expon(np.zeros(10))}, above=40
)
