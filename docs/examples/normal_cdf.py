"""P(Z < 1) = 0.841344746, with a declared proposal; `normal_cdf.py:integral` is a smooth form."""

import numpy as np
from scipy import special, stats

from varred_core import Auxiliary, Problem
from varred_importance import Proposal

SCALE = np.sqrt(3) / np.pi  # gives the logistic law unit variance
BELOW_ONE = special.expit(1 / SCALE)


class CutLogistic(stats.rv_continuous):
    def _pdf(self, x):
        return stats.logistic.pdf(x, scale=SCALE) / BELOW_ONE

    def _cdf(self, x):
        return special.expit(x / SCALE) / BELOW_ONE

    def _ppf(self, u):
        return SCALE * special.logit(u * BELOW_ONE)


problem = Problem(
    lambda z: z, {"z": stats.norm()}, below=1, hints=[Proposal({"z": CutLogistic(b=1)})]
)


def density(u):
    return {"area": 0.5 + np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi), "bow": u - u**2}


# Try `--use antithetic,control-variates`.
integral = Problem(density, {"u": stats.uniform()}, auxiliary=[Auxiliary("bow", mean=1 / 6)])
