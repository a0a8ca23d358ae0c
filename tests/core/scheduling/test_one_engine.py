"""One price and one scheduler serve every budget."""

import gc
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.benchmarks.budget_problems import tent
from tests.benchmarks.ladder import BEAM, beam, half_widths, worst_rise
from tests.exact import BRIDGE_MEAN, LENGTHS, assert_near, bridge, quickest
from tests.opened import evaluator_for
from varred_core import Control, LearntControl, Problem, ProblemError, advise
from varred_core.laws.points import Points
from varred_core.models.systems import Systems
from varred_core.probing.first_calls import probe_models
from varred_core.scheduling.stages.stage import Stage


@pytest.mark.slow
@pytest.mark.parametrize("cost", [None, 0.05])
def test_a_larger_budget_is_no_worse(cost):
    budgets = np.array([6000, 11_000, 40_000])
    halves = half_widths(Problem(beam, BEAM, cost=cost), budgets, [1])
    assert worst_rise(halves) <= 1.25
    assert worst_rise(halves**2 * budgets) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_rival_is_not_dropped_on_fewer_rows_than_a_control_learnt_from(seed):
    """The warp gains with every doubling, which its first few hundred rows do not show."""
    problem, truth = tent()
    report = advise(problem, n=30_000, seed=seed)
    assert "warp" in report.plan
    assert_near(report, truth)


class Recalled(Control):
    """The first coordinate, which notes whether it meets a row that it was fitted to."""

    def __init__(self, taught, corrected):
        self.taught, self.corrected = taught, corrected

    def __call__(self, batch):
        first = batch.points.uniforms[:, :1]
        self.corrected.append(np.isin(first, self.taught).mean())
        return np.sin(2e6 * np.pi * first)


def test_what_was_learnt_on_the_first_rows_serves_all_later_ones():
    taught_sizes, corrected = [], []

    class Wave(LearntControl):
        name = "wave"

        def fit(self, rows):
            taught_sizes.append(len(rows.batch))
            return Recalled(rows.batch.points.uniforms[:, 0], corrected)

    inputs = dict.fromkeys("ab", stats.uniform())
    problem = Problem(lambda a, b: np.sin(2e6 * np.pi * a) + b / 1000, inputs, cost=1)
    report = advise(problem, use=[Wave()], n=100_000, seed=1)
    assert len(taught_sizes) == 3
    assert report.convergence["evaluations"][-1] > 99_000
    assert sum(share > 0 for share in corrected) == 1  # to measure its overfit, and not to correct
    assert report.stderr < 2 * math.hypot(1e-3 / math.sqrt(12 * 1e5), 0.3 * 0.5**0.5 / 1e5)
    assert_near(report, 0.0005)


def test_a_stated_cost_decides_whether_a_fit_is_worth_its_time():
    cheap, dear = (advise(Problem(beam, BEAM, cost=cost), rtol=1e-3, seed=1) for cost in (None, 1))
    assert "surrogate" not in cheap.plan
    assert "surrogate" in dear.plan
    assert dear.converged
    assert dear.evaluations < cheap.evaluations / 4


@pytest.mark.parametrize("cost", [0, -1, math.nan, math.inf, "0.05", True])
def test_a_cost_must_be_a_number_of_seconds(cost):
    with pytest.raises(ProblemError, match="seconds that one evaluation takes"):
        bridge(cost=cost)


@given(st.integers(1, 400), st.sampled_from([None, 1e-7, 10.0]), st.sampled_from([None, 0.05]))
def test_n_is_never_passed_at_any_price(n, cost, rtol):
    rows = []
    problem = Problem(lambda t: rows.append(len(t)) or quickest(t), LENGTHS, cost=cost)
    report = advise(problem, n=n, rtol=rtol, use="sobol", seed=n)
    assert sum(rows) == report.evaluations <= n


def test_any_number_of_systems_share_their_draws():
    def total_of(count):
        return Problem(lambda rng: sum(rng.normal() for _ in range(count)))

    models = [each.model for each in probe_models([*map(total_of, (2, 3, 4))], evaluator_for())]
    systems = Systems(models, [[0]] * 3, np.array([[-1.0, 1, 0], [0, -1, 1]]))
    rng = np.random.default_rng(1)
    points = Points.random(rng, 5, systems.dimension)
    assert systems.evaluate(points, rng).values == pytest.approx(points.normals[:, 2:4])


def test_the_tree_alone_is_unmoved_by_the_price():
    cheap, dear = (
        advise(bridge(cost=cost), strategy="tree", n=3000, seed=1) for cost in (None, 1e-3)
    )
    assert cheap.targets == dear.targets
    assert_near(dear, BRIDGE_MEAN)


@pytest.mark.usefixtures("simulated_time")
def test_no_fit_is_begun_that_the_deadline_has_no_room_for():
    report = advise(Problem(beam, BEAM, cost=60), n=4000, seconds=0.3, seed=1)
    assert "surrogate" not in report.plan


@pytest.mark.parametrize("goal", [{"n": 100}, {"n": 5000}, {"rtol": 1e-3}])
def test_a_finished_call_leaves_no_stage_for_the_collector(goal):
    def stages():
        return sum(Stage in type(each).__mro__ for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = stages()
        advise(Problem(beam, BEAM), seed=0, **goal)
        assert stages() == before
    finally:
        gc.enable()
