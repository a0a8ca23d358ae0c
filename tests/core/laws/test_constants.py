"""Numbers, and laws of zero scale, among the inputs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.exact import assert_near, codes
from varred_core import Auxiliary, Problem, ProblemError, advise, compare

THREES = {
    "float": 3.0,
    "int": 3,
    "numpy": np.float32(3),
    "normal": stats.norm(3, 0),
    "uniform": stats.uniform(3, 0),
    "shaped": stats.triang(0.5, loc=3, scale=0),
}


def scaled(k, **known):
    return Problem(lambda k, x: k * x, {"k": k, "x": stats.expon()}, **known)


@pytest.mark.parametrize("three", THREES.values(), ids=THREES)
def test_a_constant_gives_the_answer_of_a_model_that_holds_the_number(three):
    held = advise(Problem(lambda x: 3 * x, {"x": stats.expon()}), n=2000, seed=1, use="sobol")
    assert advise(scaled(three), n=2000, seed=1, use="sobol").interval == held.interval


def test_a_whole_number_can_count_a_loop():
    problem = Problem(
        lambda steps, x: sum(x**power for power in range(steps)), {"steps": 3, "x": stats.uniform()}
    )
    assert_near(advise(problem, n=2000, seed=1), 1 + 1 / 2 + 1 / 3)


@pytest.mark.parametrize("auxiliary", ["x", "x[0]", "x[1]", "k"])
def test_some_elements_of_an_array_may_be_constant(auxiliary):
    inputs = {"x": stats.norm([1, 2], [0, 1]), "k": stats.norm([3, 4], 0)}
    problem = Problem(lambda x, k: (k * x**2).sum(axis=1), inputs, auxiliary=[Auxiliary(auxiliary)])
    report = advise(problem, n=20_000, seed=1)
    assert_near(report, 3 + 4 * 5)
    assert "plugin-failed" not in codes(report)


def test_a_model_of_constants_alone_is_a_constant():
    report = advise(Problem(lambda a, b: a * b, {"a": 2, "b": 1.5}), n=1000, seed=1)
    assert report.estimate == 3
    assert "constant-output" in codes(report)


def test_an_input_may_be_constant_in_one_system_only():
    assert_near(compare(scaled(stats.uniform(3, 2)), scaled(3), n=4000, seed=1), 1)


@pytest.mark.parametrize("bare", [[1, 2], (1, 2), np.arange(3), pd.Series([1.0, 2.0])])
def test_a_bare_array_is_told_how_to_say_data_or_a_constant(bare):
    with pytest.raises(ProblemError, match=r"(?s)norm\(values, 0\).*gaussian_kde.*rv_discrete"):
        scaled(bare)
