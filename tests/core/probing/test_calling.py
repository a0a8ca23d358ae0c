"""How a model with declared inputs is called, and what it costs to find that out."""

import math

import numpy as np
import pytest
from scipy import stats

from tests.exact import NORMAL, UNIFORM, assert_near, codes, tip_codes
from tests.opened import evaluator_for
from varred_core import Problem, ProblemError, advise
from varred_core.probing.first_calls import probe_model

LOSS = {"loss": stats.norm(10, 2)}
VECTOR = {"x": stats.uniform(np.zeros(3))}


def counted(model):
    """The model, and a list of how many rows each call of it had."""
    calls = []

    def counting(**inputs):
        calls.append(np.size(next(iter(inputs.values()))))
        return model(**inputs)

    return counting, calls


@pytest.mark.parametrize(("n", "most"), [(64, 4), (256, 6), (2000, 44), (100_000, 1000)])
@pytest.mark.parametrize("model", [lambda u: np.exp(u), lambda u: math.exp(u)])
def test_opening_an_ordinary_model_takes_few_evaluations(model, n, most):
    evaluator = evaluator_for(n=n)
    probe_model(Problem(model, UNIFORM), evaluator)
    assert evaluator.budget.spent <= most


def test_opening_a_slow_model_takes_few_evaluations_whatever_the_tolerance():
    evaluator = evaluator_for(n=None, rtol=1e-4)
    charge = evaluator.budget.charge
    evaluator.budget.charge = lambda evaluations, seconds: charge(evaluations, 0.02 * evaluations)
    assert probe_model(Problem(lambda u: np.exp(u), UNIFORM), evaluator).vectorized
    assert evaluator.budget.spent <= 6


@pytest.mark.parametrize("n", [1, 2, 5, 7, 9, 20])
@pytest.mark.parametrize("model", [lambda u: u * u, lambda u: (u * u).as_integer_ratio()[0] % 3])
def test_every_call_is_counted(model, n):
    counting, calls = counted(model)
    assert advise(Problem(counting, UNIFORM), n=n, seed=1).evaluations == sum(calls) <= max(n, 2)


@pytest.mark.parametrize("declared", [True, False])
def test_a_constant_beside_vectorized_outputs_is_broadcast(declared):
    problem = (
        Problem(lambda u: {"a": u, "c": 1.0}, UNIFORM)
        if declared
        else Problem(lambda rng, n: {"a": rng.random(n), "c": 1.0})
    )
    report = advise(problem, n=2000, seed=1)
    assert_near(report, 0.5)
    assert report.targets["c"]["estimate"] == pytest.approx(1)
    assert "vectorize" not in tip_codes(report)


@pytest.mark.slow
def test_a_number_that_sums_up_the_batch_is_not_broadcast():
    inputs = {"a": stats.uniform(), "b": stats.uniform()}
    report = advise(Problem(lambda a, b: {"max": np.max([a, b]), "a": a}, inputs), n=2000, seed=1)
    assert_near(report, 2 / 3)


STATISTICS = {
    "quantile": (Problem(lambda loss: np.quantile(loss, 0.95), LOSS), 10),
    "of sorted rows": (Problem(lambda loss: np.sort(loss)[int(0.95 * len(loss))], LOSS), 10),
    "of a portfolio": (Problem(lambda x: np.quantile(x @ [1, 2, 3], 0.95), VECTOR), 3),
    "two quantiles": (Problem(lambda loss: np.quantile(loss, [0.05, 0.95]), LOSS), 10),
    "three quantiles": (Problem(lambda loss: np.quantile(loss, [0.1, 0.5, 0.9]), LOSS), 10),
    "along an axis": (Problem(lambda x: np.median(x.sum(axis=1)), VECTOR), 1.5),
}


@pytest.mark.parametrize(("problem", "mean"), STATISTICS.values(), ids=STATISTICS)
def test_a_statistic_of_the_rows_is_not_taken_for_a_mean_in_silence(problem, mean):
    report = advise(problem, n=1000, use="plain", seed=1)
    assert_near(report, mean)
    assert codes(report) == {"rows-interact"}
    assert "one row at a time" in report.warnings[0]["message"]


def test_a_statistic_that_one_row_cannot_give_is_refused_with_the_reason():
    with pytest.raises(ProblemError, match="one result for many rows"):
        advise(Problem(lambda z: np.std(z, ddof=1), NORMAL), n=1000, seed=1)


def test_a_constant_model_is_no_statistic():
    report = advise(Problem(lambda z: 3.0, NORMAL), n=200, seed=1)
    assert (report.estimate, codes(report)) == (3, {"constant-output"})
