import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tests.benchmarks.payoffs import call, knock_out, stop_loss, worst_of_call
from tests.benchmarks.problems import digital_basket, geometric_asian, normals
from tests.exact import assert_calibrated, assert_near, codes
from varred_core import Integrand, Points, Problem, UsageError, advise
from varred_rotation.focus import Focused
from varred_rotation.rotated import Rotated

UP_AND_OUT = knock_out(call(1), 2e-3, high=0.35)
WORST_OF = worst_of_call(5, 1.0, 1e-3)
PARETO_SIZES = Problem(
    lambda z, size: size * (z.sum(axis=1) > 1.5), normals(6) | {"size": stats.pareto(1.5)}
)
PLAN = ["focus", "sobol"]


def with_a_crash(chance, fine):
    """A fine where the market is lowest, and the option itself is worthless."""

    def model(market, own):
        return WORST_OF.problem.model(market, own) + fine * (market < special.ndtri(chance))

    return Problem(model, WORST_OF.problem.inputs), WORST_OF.truth + chance * fine


@pytest.mark.parametrize("seed", range(4))
def test_the_race_picks_it_for_a_barrier_option(seed):
    report = advise(UP_AND_OUT.problem, rtol=UP_AND_OUT.rtol, seed=seed)
    assert report.plan[0] == "focus"
    assert_near(report, UP_AND_OUT.truth)
    assert not codes(report)
    assert "rare event" not in str(report)


def test_it_gains_on_a_rotation_alone():
    def variance(use):
        runs = (advise(UP_AND_OUT.problem, use=use, n=70_000, seed=seed) for seed in range(4))
        return np.mean([report.stderr**2 for report in runs])

    assert variance(["rotation", "sobol"]) > 1.5 * variance(PLAN)


class Inner(Integrand):
    cost, evaluate = 1.0, None

    def __init__(self, dimension):
        self.dimension = dimension


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.sampled_from([2, 17, 64]), st.sampled_from([1, 5]), st.sampled_from("CF"), st.booleans())
def test_a_rotation_keeps_lengths_and_leaves_the_points_alone(dimension, rows, order, as_normals):
    rng = np.random.default_rng(dimension)
    directions = np.linalg.qr(rng.normal(size=(dimension, 2)))[0]
    uniforms = rng.random((rows, dimension)).copy(order)
    points = Points(normals=special.ndtri(uniforms)) if as_normals else Points(uniforms)
    before = points.normals.copy()
    turned = Rotated(Inner(dimension), directions).transform(points)[0].normals
    assert np.abs(turned @ directions) == pytest.approx(np.abs(before[:, :2]))
    assert np.linalg.norm(turned, axis=1) == pytest.approx(np.linalg.norm(before, axis=1))
    assert np.array_equal(points.normals, before)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 2**32), st.booleans())
def test_any_density_keeps_the_law_and_leaves_the_points_alone(seed, as_normals):
    density = np.random.default_rng(seed).uniform(0.25, 4, 65)
    focused = Focused(Rotated(Inner(2), np.eye(2, 1)), density)
    even = np.column_stack([(np.arange(2**15) + 0.5) / 2**15, np.full(2**15, 0.3)])
    points = Points(normals=special.ndtri(even)) if as_normals else Points(even)
    before = points.normals.copy()
    moved, weights = focused.transform(points)
    assert weights.mean() == pytest.approx(1, abs=1e-12)
    assert np.mean(weights * moved.uniforms[:, 0] ** 2) == pytest.approx(1 / 3, abs=1e-6)
    assert np.array_equal(points.normals, before)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (geometric_asian().problem, "one direction"),
        (digital_basket().problem, "one direction"),
        (Problem(lambda z: np.abs(z.cumsum(axis=1)).max(axis=1), normals(16)), "often nil"),
        (Problem(lambda z: z.sum(axis=1), normals(4), above=5), "too few"),
        (PARETO_SIZES, "too few"),
        (Problem(lambda z: z[:, :3].min(axis=1) > -1, normals(300)), "2 to 256 dimensions"),
        (Problem(lambda z: {"a": z.min(axis=1) > -1, "b": z[:, 0] ** 2}, normals(4)), "single"),
    ],
)
def test_it_leaves_other_kinds_of_target_to_other_techniques(problem, reason):
    report = advise(problem, rtol=1e-4, seed=1, dry_run=True)
    assert reason in report.passed_over["focus"]


def test_a_target_that_never_varies_may_be_forced_on_it():
    report = advise(Problem(lambda z: np.zeros(len(z)), normals(3)), use=PLAN, n=5000, seed=1)
    assert report.estimate == 0


def test_a_second_rotation_is_refused():
    with pytest.raises(UsageError, match="a rotation of its own"):
        advise(WORST_OF.problem, use=["rotation", *PLAN], n=20_000, seed=1)


@pytest.mark.parametrize("seed", range(3))
def test_scouts_find_a_fine_that_no_row_has_met(seed):
    problem, truth = with_a_crash(3e-7, 1e4)
    report = advise(problem, use=PLAN, n=70_000, seed=seed)
    assert "unseen-event" in codes(report)
    assert report.interval[0] < truth < report.interval[1]


def test_a_long_tail_that_has_many_rows_does_not_hold_up_the_run():
    def payoff(z):
        return call(1)(np.exp(0.7 * z[:, :4].sum(axis=1))) * (z[:, 4] > 0)

    report = advise(Problem(payoff, normals(5)), use=PLAN, rtol=5e-4, n=5_000_000, seed=0)
    assert report.converged
    assert_near(report, (math.exp(0.98) * special.ndtr(1.4) - 0.5) / 2)


def test_the_blind_spot_is_that_of_the_sparsest_rows():
    focused, even = (
        advise(WORST_OF.problem, use=use, n=70_000, seed=1).blind_spot["chance"]
        for use in (PLAN, "sobol")
    )
    assert 1.5 * even < focused < 3 * even


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (UP_AND_OUT.problem, UP_AND_OUT.truth),
        ((total := stop_loss(12, 28, 1e-3)).problem, total.truth),
        with_a_crash(1e-3, 0.5),
    ],
)
def test_its_intervals_are_calibrated(problem, truth):
    reports = [advise(problem, use=PLAN, rtol=4e-3, seed=seed) for seed in range(100)]
    assert_calibrated([r.estimate for r in reports], [r.interval for r in reports], truth)
