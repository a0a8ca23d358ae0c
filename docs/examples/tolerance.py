"""The squared error of a part cut to within half a unit: not monotone. Tree: plain."""

from scipy import stats

from varred_core import Problem


def squared_error(length):
    return (length - 0.5) ** 2


# The exact mean is 1/12. Antithetic pairs would double the variance: try `--use antithetic`.
problem = Problem(squared_error, {"length": stats.uniform()})
