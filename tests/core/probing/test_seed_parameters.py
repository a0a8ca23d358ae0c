"""Which parameters get seeds, and what those seeds are like."""

import random

import numpy as np
import pytest
from scipy import stats

from tests.opened import assert_mean, codes, probed, values
from varred_core import Problem, advise
from varred_core.capture.seeds import nth_seed


def days(days=5, seed=42):
    return np.random.default_rng(seed).random(days).sum()


def pricer(spot=2.0, paths=4, *, random_state=42):
    return spot + stats.uniform.rvs(size=paths, random_state=random_state).mean()


def wants_a_generator(low=2, random_state=None):
    source = random_state or np.random
    return low + source.random()


def seeded_batch(rng, n, seed=0):
    return 1.5 + rng.random(n) + np.random.default_rng(seed).random(n)


UNIFORM = {"u": stats.uniform(1.5)}
MEAN_OF_TWO_AND_A_HALF = {
    "second": days,
    "by keyword only": pricer,
    "first": lambda random_state=1: 2 + random.Random(random_state).random(),
    "required, after rng": lambda rng, seed: 1.5 + rng.random() + random.Random(seed).random(),
    "in a batch": seeded_batch,
    "used as a generator": wants_a_generator,
    "beside inputs": Problem(lambda u, random_seed=7: float(u) + days(1, random_seed), UNIFORM),
    "beside a batch of inputs": Problem(
        lambda u, seed: u + np.random.default_rng(seed).random(len(u)), UNIFORM
    ),
}


@pytest.mark.parametrize("model", MEAN_OF_TWO_AND_A_HALF.values(), ids=MEAN_OF_TWO_AND_A_HALF)
def test_a_seed_parameter_is_varied_wherever_it_stands(model):
    found, sample = probed(model), values(model, 100)
    assert found.repeatable
    assert not found.findings
    assert len(set(sample)) == 100
    assert_mean(sample, 2.5)


def test_an_input_of_that_name_keeps_its_value():
    assert (values(Problem(lambda u, seed: 0 * u + seed, UNIFORM | {"seed": 3})) == 3).all()


@pytest.mark.parametrize("factor", [10, 17, 1000, 10_000])
def test_seeds_leave_room_for_arithmetic(factor):
    def simulate(seed):
        return np.random.RandomState(seed * factor + 1).rand()

    assert_mean(values(simulate, 100), 0.5)
    assert codes(probed(simulate)) == ({"reading-taken"} if factor > 15 else set())


def test_the_sequence_of_seeds_holds_each_once():
    assert len({nth_seed(position, 14) for position in range(2**14)}) == 2**14


def test_no_seed_comes_twice_in_a_block():
    """Among as many independent seeds of 28 bits, some seven pairs would be equal."""
    assert len(set(values(lambda seed: seed, 60_000))) == 60_000


def seeds_its_batch(rng, n):
    np.random.seed(42)  # noqa: NPY002
    return np.random.exponential(size=n)  # noqa: NPY002


def seeds_beside_inputs(u):
    np.random.seed(42)  # noqa: NPY002
    return u * np.random.exponential(size=len(u))  # noqa: NPY002


@pytest.mark.parametrize(
    "problem", [Problem(seeds_its_batch), Problem(seeds_beside_inputs, UNIFORM)]
)
def test_a_constant_seed_in_a_batch_is_named_with_its_cure(problem):
    warnings = {w["code"]: w["message"] for w in advise(problem, n=4000, seed=1).warnings}
    line = problem.model.__code__.co_firstlineno + 1
    assert f"test_seed_parameters.py:{line}" in warnings["rows-interact"]
    assert "vary_seeds=True" in warnings["rows-interact"]
