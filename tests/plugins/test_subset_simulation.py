import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.exact import NORMAL, assert_near
from varred_core import Batch, Problem, UsageError, advise
from varred_subset_simulation.chains import Particles, chains_from

PLAN = {"use": "subset-simulation", "n": 100_000, "seed": 1}


def normals(dimension):
    return {"z": stats.norm(np.zeros(dimension))}


def test_a_count_with_no_gradient_and_no_direction():
    problem = Problem(lambda z: (abs(z) > 2).sum(axis=1), normals(100), above=15.5)
    report = advise(problem, **PLAN)
    assert_near(report, stats.binom.sf(15, 100, 2 * stats.norm.sf(2)))
    assert report.variance_ratio > 5


def test_other_targets_keep_their_means():
    def model(z):
        return {"worst": z.max(axis=1), "square": z[:, 0] ** 2}

    report = advise(Problem(model, normals(5), above=4.5), **PLAN)
    assert_near(report, 1 - stats.norm.cdf(4.5) ** 5)
    square = report.to_dict()["targets"]["square"]
    assert abs(square["estimate"] - 1) < 4 * square["stderr"]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-1, 3), st.floats(0.1, 1), st.integers(0, 2**32))
def test_the_chains_keep_the_law_above_their_level(level, step, seed):
    def model(z):
        return Batch(z.copy(), margin=z[:, 0].copy())

    law, rng = stats.truncnorm(level, np.inf), np.random.default_rng(seed)
    seeds = Particles.at(law.rvs((4000, 1, 1), random_state=rng), model)
    last = chains_from(seeds, level, step, model, rng)[0].margins[:, -1]
    assert abs(last.mean() - law.mean()) < 4 * stats.sem(last)


def test_it_says_that_it_needs_a_threshold():
    with pytest.raises(UsageError, match="above= or below="):
        advise(Problem(lambda z: z, NORMAL), **PLAN)
