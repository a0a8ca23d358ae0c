"""Where evaluations are few or slow, next to none is thrown away."""

import math

import numpy as np
import pytest
from scipy import stats

from tests.exact import (
    BRIDGE_MEAN,
    LENGTHS,
    assert_near,
    bridge,
    bridge_with_route,
    codes,
    tip_codes,
)
from varred_core import (
    Adjusted,
    Adjustment,
    Auxiliary,
    Batch,
    Estimator,
    Integrand,
    Problem,
    Reformulation,
    advise,
)

SMOOTH = Problem(lambda a, b, c: np.exp(a + b / 2) + c, dict.fromkeys("abc", stats.uniform()))
SMOOTH_MEAN = (math.e - 1) * 2 * (math.exp(0.5) - 1) + 0.5


@pytest.mark.parametrize("n", [100, 256, 2048])
def test_probes_and_scouts_take_little_and_the_tree_is_still_shown(n):
    report = advise(bridge(), n=n, seed=1)
    assert report.evaluations - report.convergence["evaluations"][-1] <= 0.05 * n + max(
        0.04 * n, 10
    )
    assert report.evaluations > 0.9 * n
    assert [step["question"] for step in report.tree["path"]] == ["auxiliary", "monotone"]
    assert "raise-budget" in tip_codes(report)
    assert_near(report, BRIDGE_MEAN)


def test_a_larger_budget_promises_only_techniques_that_could_apply():
    (tip,) = [tip for tip in advise(SMOOTH, n=64, seed=1).tips if tip["code"] == "raise-budget"]
    assert "lattice" in tip["message"]
    assert not any(name in tip["message"] for name in ("conditioning", "stratif", "two-level"))


def test_a_slow_model_reaches_a_tolerance_in_few_evaluations():
    report = advise(Problem(SMOOTH.model, SMOOTH.inputs, cost=0.05), rtol=1e-3, seed=1)
    assert report.converged
    assert report.evaluations <= 300  # plain sampling takes 300,000
    assert_near(report, SMOOTH_MEAN)


def test_a_declared_control_is_cross_fitted():
    def nearly_known(a, b):
        wave = np.sin(2000 * np.pi * a)  # of mean zero, and too fast for any fit to the inputs
        return {"x": wave + b / 100, "wave": wave}

    inputs = dict.fromkeys("ab", stats.uniform())
    report = advise(
        Problem(nearly_known, inputs, auxiliary=Auxiliary("wave", mean=0)), n=200, seed=1
    )
    assert report.plan == ["sobol", "control-variates"]
    assert_near(report, 0.005)


def test_an_adjustment_never_corrects_a_row_that_it_learnt_from():
    overlaps = []

    class Recalling(Estimator):
        def __init__(self, seen):
            self.seen = seen

        def adjust(self, batch, rng):
            overlaps.append(np.isin(batch.values, self.seen).sum())
            return Adjusted(batch.values)

    class Learner(Adjustment):
        name = "learner"

        def learn(self, pilot):
            return Recalling(pilot.sample(1000)[1].values)

    report = advise(bridge(), n=200, techniques=[Learner()], seed=1)
    assert overlaps == [0] * 5
    assert ["sobol", "learner"] in [candidate["plan"] for candidate in report.candidates]


def test_a_third_partys_reformulation_can_win():
    class Shrunk(Integrand):
        def __init__(self, inner):
            self.inner, self.dimension, self.cost = inner, inner.dimension, inner.cost

        def evaluate(self, points, rng):
            return Batch(
                BRIDGE_MEAN + (self.inner.evaluate(points, rng).values - BRIDGE_MEAN) / 100
            )

    class Expert(Reformulation):
        name = "expert"

        def learn(self, pilot):
            return Shrunk(pilot.integrand)

    report = advise(bridge(), n=400, techniques=[Expert()], seed=1)
    assert report.plan[0] == "expert"
    assert_near(report, BRIDGE_MEAN)


def test_a_false_declaration_is_still_refuted():
    report = advise(bridge_with_route(Auxiliary("upper", mean=1.3)), n=500, seed=1)
    assert "declaration-refuted" in codes(report)
    assert_near(report, BRIDGE_MEAN)


@pytest.mark.slow
def test_each_source_gets_its_share_of_the_variance():
    problem = Problem(lambda a, b, c: a + 2 * b + 0 * c, dict.fromkeys("abc", stats.norm()))
    sources = advise(problem, n=20_000, seed=1).sources
    assert [(source["where"], source["law"], source["draws"]) for source in sources] == [
        ("b", "norm", 1),
        ("a", "norm", 1),
        ("c", "norm", 1),
    ]
    # From 1,024 rows, the standard error of such a share is at most 0.5 / sqrt(1024).
    assert [source["share"] for source in sources] == pytest.approx(
        [0.8, 0.2, 0], abs=2 / math.sqrt(1024)
    )


def test_a_few_rare_rows_give_no_source_a_share():
    problem = Problem(lambda x, y: x + y > 3.5, dict.fromkeys("xy", stats.norm()))
    report = advise(problem, use="sobol", n=20_000, seed=1)
    assert [source["share"] for source in report.sources] == [None, None]


def test_only_plain_arithmetic_is_told_to_vectorize():
    def with_processes(rng):
        def arrivals():
            while True:
                yield rng.exponential()

        return next(arrivals())

    assert "vectorize" not in tip_codes(advise(with_processes, n=50, seed=1))
    assert "vectorize" in tip_codes(advise(Problem(lambda t: max(t), LENGTHS), n=50, seed=1))
