"""The chance that a sum of Poisson(4) many standard normals is at most 2. Tree: conditioning."""

import math

from varred_core import Auxiliary, Problem


def simulate(rng):
    count = rng.poisson(4)
    return {"total": rng.normal(size=count).sum(), "count": count}


def chance_given(count):
    return (1 + math.erf(math.sqrt(2 / count))) / 2 if count else 1.0


# The chance is 0.854940343.
count = Auxiliary("count", conditional_mean=chance_given, sample=lambda rng: rng.poisson(4))
problem = Problem(simulate, auxiliary=[count], below=2)
