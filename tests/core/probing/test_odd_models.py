"""Models that are not what they seem."""

import math
import random

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.exact import NORMAL, UNIFORM, assert_near, codes, tip_codes
from varred_core import Auxiliary, ModelError, Problem, ProblemError, advise

TWO = {"a": stats.uniform(), "b": stats.uniform()}


def vector(length):
    return {"x": stats.uniform(np.zeros(length))}


def seeded_globally(function):
    np.random.seed(1)  # noqa: NPY002
    random.seed(1)
    return function


OWN = np.random.default_rng(1)
OUTSIDE = {
    "np.random": Problem(lambda rng: rng.random() + np.random.random()),  # noqa: NPY002
    "random": Problem(lambda rng: rng.random() + random.random()),
    "own generator": Problem(lambda rng: rng.random() + OWN.random()),
    "vectorized": Problem(lambda u: u + np.random.random(len(u)), UNIFORM),  # noqa: NPY002
    "one draw for all rows": Problem(lambda u: u + np.random.random(), UNIFORM),  # noqa: NPY002
}


@pytest.mark.slow
@pytest.mark.parametrize("problem", OUTSIDE.values(), ids=OUTSIDE)
def test_draws_from_other_generators_do_no_harm(problem):
    report = advise(seeded_globally(problem), n=10_000, seed=1)
    assert_near(report, 1)


@pytest.mark.slow
def test_a_model_that_reseeds_itself_is_not_believed_in_silence():
    report = advise(lambda rng: np.random.default_rng(7).normal(), rtol=0.01, seed=1)
    assert "constant-output" in codes(report)


ROW_BY_ROW = {
    "max": (lambda a, b: max(a, b), TWO, 2 / 3),
    "if": (lambda z: z if z > 0 else 0, NORMAL, 1 / math.sqrt(2 * math.pi)),
    "math": (lambda u: math.exp(u), UNIFORM, math.e - 1),
    "sum": (lambda x: x.sum(), vector(4), 2),
    "np.max": (lambda x: np.max(x), vector(3), 3 / 4),
    "first two of 3": (lambda x: x[0] + x[1], vector(3), 1),
    "first two of 32": (lambda x: x[0] + x[1], vector(32), 1),
    "first": (lambda x: x[0], vector(3), 1 / 2),
    "weighted": (lambda x: np.exp(np.sum([1, -1, 0] * x)), vector(3), math.e + 1 / math.e - 2),
    "neighbours": (lambda x: np.sum((x[1:] - x[:-1]) ** 2 + x[1:]), vector(3), 4 / 3),
    "an array of one row": (lambda x: [max(x[:, 0], x[:, 1])[0]], vector(2), 2 / 3),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "inputs", "truth"), ROW_BY_ROW.values(), ids=ROW_BY_ROW)
def test_a_function_of_one_row_is_called_row_by_row(model, inputs, truth):
    report = advise(Problem(model, inputs), n=20_000, seed=1)
    assert_near(report, truth)
    assert "vectorize" in tip_codes(report)
    assert not report.warnings


def test_changing_the_input_in_place_is_harmless():
    def model(u):
        u *= 2
        u += 1
        return u

    for use in (None, "control-variates", "antithetic", "stratification"):
        report = advise(
            Problem(model, UNIFORM, auxiliary=[Auxiliary("u")]), n=5000, use=use, seed=1
        )
        assert (
            report.interval[0] < 2 < report.interval[1]
            or abs(report.estimate - 2) < 4 * report.stderr
        )


def test_returning_the_same_buffer_is_harmless():
    buffer, one = np.empty(2**17), np.empty(1)

    def scalar(rng):
        one[0] = rng.random() ** 2
        return {"x": one}

    assert_near(
        advise(Problem(lambda u: np.square(u, out=buffer[: len(u)]), UNIFORM), n=20_000, seed=1),
        1 / 3,
    )
    assert_near(advise(scalar, n=5000, use="plain", seed=1), 1 / 3)


TYPES = {
    "column": (lambda u: u[:, None] ** 2, 1 / 3),
    "list": (lambda u: list(u**2), 1 / 3),
    "series": (lambda u: pd.Series(u**2), 1 / 3),
    "frame": (lambda u: pd.DataFrame({"square": u**2}), 1 / 3),
    "boolean": (lambda u: u < 1 / 3, 1 / 3),
    "float32": (lambda u: (u**2).astype(np.float32), 1 / 3),
    "int8": (lambda u: (u * 127).astype(np.int8), 63),
    "uint8": (lambda u: (u * 255).astype(np.uint8), 127),
}


@pytest.mark.parametrize(("model", "truth"), TYPES.values(), ids=TYPES)
def test_any_numeric_container_will_do(model, truth):
    report = advise(Problem(model, UNIFORM), n=20_000, seed=1)
    assert_near(report, truth)
    assert "vectorize" not in tip_codes(report)


WRONG = {
    "None": (Problem(lambda u: None, UNIFORM), "None"),
    "None from simulate": (Problem(lambda rng: None), "None"),
    "strings": (Problem(lambda rng: "3.5"), "strings"),
    "complex": (Problem(lambda u: u + 1j, UNIFORM), "complex"),
    "short": (Problem(lambda u: u[:-1], UNIFORM), "expected"),
    "long": (Problem(lambda rng, n: rng.random(n + 1)), "expected"),
    "changing names": (Problem(lambda rng: {"a" if rng.random() < 0.5 else "b": 1}), "every time"),
}


@pytest.mark.parametrize(("problem", "words"), WRONG.values(), ids=WRONG)
def test_a_wrong_result_is_described(problem, words):
    with pytest.raises(ProblemError, match=words):
        advise(problem, n=1000, seed=1)


@pytest.mark.parametrize("use", [None, "plain"])
@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_one_bad_value_in_a_million_stops_the_run_and_is_located(bad, word, use):
    problem = Problem(lambda u: np.where(u > 1 - 1e-6, bad, u), UNIFORM)
    with pytest.raises(ModelError, match=rf"{word} at u=0\.999999") as caught:
        advise(problem, n=20_000_000, use=use, seed=1)
    assert "interrupted" in codes(caught.value.report)
    assert_near(caught.value.report, 0.5)


@pytest.mark.parametrize(
    "use", ["sobol", "antithetic", "latin-hypercube", "rotation,sobol", "control-variates"]
)
def test_rejection_loops_and_random_counts_stay_unbiased(use):
    def simulate(rng):
        while (x := rng.random()) < rng.random():  # leaves x with density 2x
            pass
        return x + sum(rng.exponential() for _ in range(rng.poisson(2)))

    assert_near(advise(simulate, n=20_000, use=use, seed=1), 2 / 3 + 2)


@pytest.mark.slow
@pytest.mark.parametrize("use", ["sobol", "antithetic"])
def test_thousands_of_draws_from_one_line_are_independent(use):
    def squared_walk(rng):
        return sum(rng.normal() for _ in range(5000)) ** 2 / 5000

    assert_near(advise(squared_walk, n=400, use=use, seed=1), 1)


def test_the_foot_of_a_narrow_peak_does_not_set_its_units():
    report = advise(Problem(lambda z: np.exp(-50 * (z - 4) ** 2), NORMAL), n=50_000, seed=1)
    assert_near(report, math.exp(-800 / 101) / math.sqrt(101))


def test_a_sound_model_that_overflows_far_out_loses_the_tilted_plan_only():
    problem = Problem(lambda z: np.where(np.abs(z) < 6, z, np.nan), NORMAL, above=2)
    report = advise(problem, n=50_000, seed=1)
    assert "cross-entropy" not in report.plan
    assert_near(report, stats.norm.sf(2))
