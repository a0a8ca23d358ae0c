"""X is Beta(W, W^2 + 1), and W is Poisson(3). Tree: post-stratification.

The same model reaches three other leaves: try `poisson_mixture.py:stratified`, `:conditioned`
and `:controlled`. The mean is 0.224706568.
"""

import numpy as np
from scipy import stats

from varred_core import Auxiliary, Problem


def sample_given(rng, w):
    return rng.beta(np.maximum(w, 1), w**2 + 1) * (w > 0)


def simulate(rng, n):
    w = rng.poisson(3, n)
    return {"x": sample_given(rng, w), "w": w}


def knowing(**known):
    return Problem(simulate, auxiliary=[Auxiliary("w", **known)])


problem = knowing(distribution=stats.poisson(3))
stratified = knowing(distribution=stats.poisson(3), sample_given=sample_given)
conditioned = knowing(conditional_mean=lambda w: w / (w**2 + w + 1), mean=3)
controlled = knowing(mean=3)
