"""A portfolio's one-day value at risk and expected shortfall, at 99%."""

import numpy as np
from scipy import stats

from varred_core import Problem, Quantile, Shortfall

HOLDINGS = np.array([5.0, 3.0, 2.0])  # millions in shares, bonds and commodities
VOLATILITIES = np.array([0.012, 0.004, 0.018])
CORRELATIONS = np.array([[1.0, -0.2, 0.4], [-0.2, 1.0, 0.0], [0.4, 0.0, 1.0]])


def loss(returns):
    return {"loss": -np.expm1(returns) @ HOLDINGS}


returns = stats.multivariate_t(shape=CORRELATIONS * np.outer(VOLATILITIES, VOLATILITIES), df=8)
problem = Problem(
    loss, {"returns": returns}, target=[Quantile("loss", 0.99), Shortfall("loss", 0.99)]
)
