"""The compiled shortcuts give the very numbers that the methods behind them do."""

import importlib.util
import json
import pickle
import random
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

from tests.exact import assert_near
from varred_core import advise
from varred_core.capture import stdlib
from varred_core.draws.generator import PlannedGenerator

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("varred_core.draws._shortcuts"), reason="they were not compiled"
)

WITHOUT_SHORTCUTS = """
import runpy, sys
sys.modules["varred_core.draws._shortcuts"] = sys.modules["varred_core.laws._horner"] = None
runpy.run_path(sys.argv[1], run_name="__main__")
"""

KEPT = np.random.default_rng(1)


def delay(draw, rate):
    return draw.expovariate(rate)


def of_the_standard_library(draw=random):
    total = draw.gauss() + draw.gauss(sigma=0) + draw.uniform(3, 1) + draw.uniform(1, 2**60) / 2**60
    while draw.random() < 0.8:
        total += delay(draw, 2) - delay(draw, 0.5) + draw.lognormvariate(0.1, 0.3)
    for size in 1, 2.5, np.float64(3), 1:
        total += draw.normalvariate(size, 2) + draw.gammavariate(2, size) + draw.uniform(0, size)
    for count in 1, 7, 2**31 - 3:
        total += draw.randrange(count) % 5 + draw.randrange(3, 4 + count) % 3
        total += (
            draw.randint(-count, 2) % 4 + draw.choice([1, 5, 2]) + draw.choice(range(count)) % 2
        )
    return total + draw.randint(1, 6) + draw.betavariate(2, 3) + draw.weibullvariate(1, 2)


def of_numpy(rng):
    total = rng.normal() + rng.normal(scale=2, loc=1) + rng.normal(1, 2, 3).sum() + rng.poisson(3)
    while rng.random() < 0.8:
        total += rng.exponential(scale=np.float64(2)) + rng.standard_exponential() + rng.integers(4)
    for size in 1, 2.5, 0:
        total += rng.gamma(2, size) + rng.lognormal(0, size / 9) + rng.uniform(high=size)
        total += rng.poisson(size) + rng.standard_gamma(size) + rng.standard_t(5 + size)
        total += rng.normal(1, size) + rng.exponential(size)
    return total + rng.standard_normal() + rng.random(dtype=np.float32)


def of_whole_numbers(rng):
    drawn = [rng.integers(low, high) for low, high in ((6, None), (-2, 5), (2**40, 2**41))]
    drawn += [rng.integers(1, 6, endpoint=True), rng.integers(high=9, low=7)]
    assert {type(each) for each in drawn} == {np.int64}
    return float(sum(each % 7 for each in drawn))


def of_counts(rng):
    """Parameters that change from draw to draw, small and large, and at the ends of their range."""
    total = rng.binomial(10, 0.3) + rng.binomial(0, 0.5) + rng.binomial(7, 1) + rng.binomial(7, 0.0)
    for size in 0, 0.01, 3, 40, 190, 5000:
        counts = rng.poisson(size * (1 + rng.random())), rng.binomial(int(4 * size), rng.random())
        assert {type(count) for count in counts} == {int}
        total += sum(counts) + rng.binomial(p=rng.random() / 2**24, n=2**30)
        total += rng.binomial(np.int64(counts[0]), 0.4) + rng.binomial(np.int64(3), 0.4)
    return total


def of_the_global_generators(draw=np.random):
    total = draw.rand() + draw.randn() + draw.rand(2).sum() + draw.randn(2, 1).sum()
    while draw.random() < 0.8:
        total += draw.normal(1, scale=2) + draw.poisson(3) + KEPT.exponential(2)
    whole = draw.randint(2, 9)
    assert type(whole) is int
    total += draw.poisson(1 + draw.random()) + draw.binomial(whole, draw.random())
    return total + whole + draw.randint(4) + draw.choice(3) + of_whole_numbers(KEPT)


def seeded_again(seed, draw=np.random):
    draw.seed(seed)
    first = of_the_global_generators()
    draw.seed(seed)
    again = of_the_global_generators()
    return first * again + of_the_global_generators(np.random.RandomState(seed))


def seeded_twice(seed):
    first = of_the_standard_library(random.Random(seed)) + of_numpy(np.random.default_rng(seed))
    return first * (1 + of_the_standard_library(random.Random(seed)))


def estimates():
    models = lambda: of_the_standard_library(), of_numpy, seeded_twice
    models += of_whole_numbers, of_counts, lambda: of_the_global_generators(), seeded_again
    return [advise(model, use="sobol", n=250, seed=1).estimate for model in models]


def test_a_run_gives_the_same_answer_without_them():
    assert type(stdlib.HOOKS["gauss"]).__name__ == "Shortcut"
    command = [sys.executable, "-c", WITHOUT_SHORTCUTS, __file__]
    assert json.loads(subprocess.check_output(command)) == estimates()


@pytest.mark.parametrize("method", [stdlib.HOOKS["gauss"], PlannedGenerator.normal])
def test_one_is_sent_to_a_worker_by_name(method):
    assert pickle.loads(pickle.dumps(method)) is method


def test_a_count_that_has_died_out_stays_on_the_quick_path():
    def model(rng):
        return sum(rng.poisson(2 * rng.binomial(1, 0.5)) for _ in range(5))

    with mock.patch.object(PlannedGenerator, "_drawn", side_effect=AssertionError):
        assert_near(advise(model, use="sobol", n=500, seed=1), 5)


def test_a_scale_of_zero_stays_on_the_quick_path():
    def model(rng):
        scale = float(rng.integers(2))
        return rng.normal(1, scale) + rng.exponential(scale) + np.log(rng.lognormal(1, scale))

    with mock.patch.object(PlannedGenerator, "_drawn", side_effect=AssertionError):
        assert_near(advise(model, use="sobol", n=500, seed=1), 2.5)


def test_a_bad_call_gets_the_usual_error_once_its_route_is_known():
    errors = set()

    def model(rng):
        calls = ((0, 1), {}), ((0, -1), {}), ((0, -0.0), {}), ((0,), {"loc": 1}), ((), {"mu": 1})
        for arguments, named in calls:
            try:
                value = rng.normal(*arguments, **named)
            except (TypeError, ValueError) as error:
                errors.add((arguments, type(error)))
            else:
                assert arguments == (0, 1)
        return value

    advise(model, use="sobol", n=200, seed=1)
    assert errors == {
        ((0, -1), ValueError),
        ((0, -0.0), ValueError),
        ((0,), TypeError),
        ((), TypeError),
    }


if __name__ == "__main__":
    print(json.dumps(estimates()))
