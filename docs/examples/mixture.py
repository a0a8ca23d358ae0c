"""A mixture of three kinds of claim, stratified by component. Tree: stratification."""

from scipy import stats

from varred_core import Auxiliary, Problem

CHANCES = [0.90, 0.09, 0.01]
MEAN_SIZES = [1.0, 10.0, 100.0]


def claim_given(rng, kind):
    return rng.gamma(4, MEAN_SIZES[kind] / 4)


def simulate(rng):
    kind = rng.choice(3, p=CHANCES)
    return {"claim": claim_given(rng, kind), "kind": kind}


# The exact mean is 2.8.
kinds = stats.rv_discrete(values=([0, 1, 2], CHANCES))
problem = Problem(
    simulate, auxiliary=[Auxiliary("kind", distribution=kinds, sample_given=claim_given)]
)
