"""Outputs that are arrays, tuples or labelled Series."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.exact import UNIFORM, tip_codes
from varred_core import Auxiliary, ModelError, Problem, ProblemError, advise, compare

POWERS = np.arange(1, 4)
VECTOR = {"x": stats.uniform(np.zeros(3))}


def moments(*names):
    """The means of U, U^2, U^3, ..."""
    return {name: 1 / (power + 2) for power, name in enumerate(names)}


def by_label(u):
    series = pd.Series({"first": u, "second": u * u})
    return series if u < 0.5 else series[::-1]


def assert_targets(report, exact):
    assert list(report.targets) == list(exact)
    for name, target in report.targets.items():
        assert abs(target["estimate"] - exact[name]) <= 5 * target["stderr"] + 1e-12, name


PAIR, TRIPLE = moments("value[0]", "value[1]"), moments("value[0]", "value[1]", "value[2]")
VECTORIZED = {
    "array": (Problem(lambda u: u[:, None] ** POWERS, UNIFORM), TRIPLE),
    "square batch": (Problem(lambda u: u[:, None] ** POWERS[:2], UNIFORM), PAIR),
    "tuple": (Problem(lambda u: (u, u * u), UNIFORM), PAIR),
    "tuple with a constant": (Problem(lambda u: (u, 1 / 3), UNIFORM), PAIR),
    "simulated array": (Problem(lambda rng, n: rng.random((n, 1)) ** POWERS), TRIPLE),
    "simulated tuple": (Problem(lambda rng, n: (u := rng.random(n), u * u)), PAIR),
    "grid": (
        Problem(lambda u: {"grid": u[:, None, None] ** np.array([[1, 2], [3, 4]])}, UNIFORM),
        moments("grid[0, 0]", "grid[0, 1]", "grid[1, 0]", "grid[1, 1]"),
    ),
    "frame in a dict": (
        Problem(lambda u: {"power": pd.DataFrame({"one": u, "two": u * u})}, UNIFORM),
        moments("power[one]", "power[two]"),
    ),
}
ROW_BY_ROW = {
    "array": (Problem(lambda rng: rng.random() ** POWERS), TRIPLE),
    "tuple": (Problem(lambda rng: (u := rng.random(), u * u)), PAIR),
    "list in a dict": (
        Problem(lambda rng: {"u": (u := rng.random()), "level": [u**2, u**3]}),
        moments("u", "level[0]", "level[1]"),
    ),
    "plain series": (Problem(lambda rng: pd.Series(rng.random() ** POWERS)), TRIPLE),
    "as long as the first batch": (Problem(lambda u: u ** POWERS[:2], UNIFORM), PAIR),
    "rows last": (Problem(lambda u: np.array([u, u * u]), UNIFORM), PAIR),
    "of a vector": (
        Problem(lambda x: (x.mean(), x.min()), VECTOR),
        {"value[0]": 1 / 2, "value[1]": 1 / 4},
    ),
    "running total": (
        Problem(lambda x: np.cumsum(x), VECTOR),
        {"value[0]": 0.5, "value[1]": 1, "value[2]": 1.5},
    ),
}


@pytest.mark.parametrize(("problem", "exact"), VECTORIZED.values(), ids=VECTORIZED)
def test_each_element_of_a_batchs_output_is_a_target(problem, exact):
    report = advise(problem, n=400, use="plain", seed=1)
    assert_targets(report, exact)
    assert "vectorize" not in tip_codes(report)


@pytest.mark.parametrize(("problem", "exact"), ROW_BY_ROW.values(), ids=ROW_BY_ROW)
def test_each_element_of_a_single_rows_output_is_a_target(problem, exact):
    report = advise(problem, n=400, seed=1)
    assert_targets(report, exact)
    assert not report.warnings


@pytest.mark.parametrize(
    "problem", [Problem(by_label, UNIFORM), Problem(lambda rng: by_label(rng.random()))]
)
def test_a_series_is_read_by_its_labels_in_whatever_order(problem):
    report = advise(problem, n=200, use="plain", seed=1)
    exact = moments("first", "second")
    assert_targets(report, {name: exact[name] for name in report.targets})
    assert report.targets.keys() == exact.keys()


@pytest.mark.parametrize(
    ("target", "exact"),
    [
        ("grid[1]", {"grid[1, 0]": 1 / 4, "grid[1, 1]": 1 / 5}),
        (["grid[-1, 0]", "grid[0]"], {"grid[-1, 0]": 1 / 4, **moments("grid[0, 0]", "grid[0, 1]")}),
    ],
)
def test_a_target_names_all_the_elements_under_it(target, exact):
    problem = Problem(VECTORIZED["grid"][0].model, UNIFORM, target=target)
    assert_targets(advise(problem, n=400, use="plain", seed=1), exact)


def test_a_label_can_be_an_auxiliary():
    problem = Problem(lambda rng: by_label(rng.random()), auxiliary=[Auxiliary("first", mean=0.5)])
    assert_targets(advise(problem, n=300, use="control-variates", seed=1), {"second": 1 / 3})


def test_arrays_are_compared_element_by_element():
    halved = Problem(lambda u: u[:, None] ** POWERS / 2, UNIFORM)
    report = compare(VECTORIZED["array"][0], halved, n=800, use="plain", seed=1)
    assert_targets(report, {name: mean / 2 for name, mean in TRIPLE.items()})


def test_a_bad_element_is_named():
    with pytest.raises(ModelError, match=r"NaN for 'value\[1\]'"):
        advise(lambda rng: (1.0, np.nan), n=100, seed=1)


REFUSED = {
    "a changing length": (lambda rng: np.ones(rng.integers(2, 4)), "shape"),
    "changing labels": (lambda rng: pd.Series({"a": 1, str(rng.integers(2)): 2}), "labels"),
    "a repeated label": (lambda rng: pd.Series([1, 2], ["a", "a"]), "repeats a label"),
    "unlike parts": (lambda rng: (1.0, np.ones(3)), "different shapes"),
    "no elements": (lambda rng: np.ones(0), "empty"),
    "too many": (lambda rng: np.ones(1001), "limit is 1,000"),
    "rows last": (lambda rng, n: rng.random((3, n)), "expected"),
}


@pytest.mark.parametrize(("simulate", "words"), REFUSED.values(), ids=REFUSED)
def test_an_output_of_no_fixed_shape_is_refused(simulate, words):
    with pytest.raises(ProblemError, match=words):
        advise(simulate, n=200, seed=1)
