import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from tests.exact import assert_near, bridge, codes
from varred_core import Problem, advise
from varred_core.conformance.calibration import Calibration
from varred_tensor_train.bases import FIBRES, FINEST_KNOTS, _splines, bases_of, scattered
from varred_tensor_train.train import cross

CUBE = {"u": stats.uniform(np.zeros(4))}
RATES = np.array([0.5, 1, 1.5, 2])
WAVE_MEAN = np.prod(np.expm1(1j * RATES) / (1j * RATES)).real


def wave(u):
    return np.cos(u @ RATES)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.1, 1), min_size=1, max_size=5), st.integers(0, 2**32))
def test_a_wave_has_rank_two_and_its_exact_mean(frequencies, seed):
    def target(z):
        return np.cos(0.3 + z @ frequencies)

    rng = np.random.default_rng(seed)
    anchors = scattered(FIBRES, len(frequencies), rng)
    bases = list(bases_of(target, anchors, FINEST_KNOTS, 1e-9))
    train = cross(target, bases, 1e-9, 10_000, rng)
    assert train.rank == min(len(frequencies), 2)
    exact = math.cos(0.3) * math.exp(-np.square(frequencies).sum() / 2)
    assert train.mean == pytest.approx(exact, abs=1e-8)


@pytest.mark.skipif(_splines is None, reason="it was not compiled")
@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from([29, FINEST_KNOTS]))
def test_a_basis_gives_the_same_bits_compiled_or_not(scores, knots):
    anchors = scattered(FIBRES, 2, np.random.default_rng(1))
    basis = next(bases_of(lambda z: np.hypot(1, np.hypot(*z.T)), anchors, knots, 1e-9))
    compiled = basis(np.array(scores))
    with mock.patch("varred_tensor_train.bases._splines", None):
        assert np.array_equal(compiled, basis(np.array(scores)))


def test_eight_digits_take_under_a_hundred_thousand_evaluations():
    report = advise(Problem(wave, CUBE), rtol=1e-8, seed=1)
    assert "tensor-train" in report.plan
    assert report.converged
    assert report.evaluations < 100_000
    assert report.interval[0] < WAVE_MEAN < report.interval[1]
    assert not codes(report)


@pytest.mark.slow
@pytest.mark.parametrize("n", [50_000, 100_000, 200_000])
def test_a_fixed_budget_buys_as_many_digits_as_a_tolerance_does(n):
    report = advise(Problem(wave, CUBE), n=n, seed=1)
    assert "tensor-train" in report.plan
    assert report.interval[0] < WAVE_MEAN < report.interval[1] < report.interval[0] + 1e-7


def test_a_train_keeps_within_its_rows_and_fits_better_with_more():
    def target(z):
        sizes.append(len(z))
        return 1 / (1 + (z * z).sum(axis=1))

    sizes, errors, rng = [], [], np.random.default_rng(1)
    anchors, z = scattered(FIBRES, 4, rng), rng.standard_normal((2000, 4))
    bases = list(bases_of(target, anchors, FINEST_KNOTS, 1e-6))
    for rows in 400, 1500, 6000:
        sizes.clear()
        train = cross(target, bases, 1e-6, rows, rng)
        assert sum(sizes) <= rows
        errors.append((target(z) - train(z)).std())
    assert errors == sorted(errors, reverse=True)


def test_inputs_of_any_continuous_law_are_fitted():
    inputs = {"x": stats.gamma(3), "y": stats.lognorm(0.5), "z": stats.norm(np.zeros(2))}
    problem = Problem(lambda x, y, z: np.exp(-x / 4) * y + np.cos(z.sum(axis=1)) * x, inputs)
    report = advise(problem, rtol=1e-6, seed=1)
    assert "tensor-train" in report.plan
    assert report.interval[0] < 0.8**3 * math.exp(1 / 8) + 3 / math.e < report.interval[1]


@pytest.mark.slow
def test_its_intervals_cover_where_the_errors_lie_in_the_tails():
    problem = Problem(lambda z: 1 / (1 + (z * z) @ [1, 0.25]), {"z": stats.norm(np.zeros(2))})
    reports = [advise(problem, rtol=3e-7, seed=seed) for seed in range(30)]
    assert all("tensor-train" in report.plan for report in reports)
    estimates, intervals = zip(
        *((report.estimate, report.interval) for report in reports), strict=True
    )
    # 1 / (1 + q) is the integral of exp(-t (1 + q)), and each square has a known transform.
    exact = integrate.quad(
        lambda t: math.exp(-t) / math.sqrt((1 + 2 * t) * (1 + t / 2)), 0, 60, epsabs=1e-13
    )[0]
    assert not Calibration.of(np.array(estimates), np.array(intervals), exact).is_too_narrow


@pytest.mark.parametrize("seed", range(3))
def test_a_penalty_in_a_corner_that_plain_rows_miss_is_not_lost(seed):
    problem = Problem(lambda u: wave(u) + (u[:, :2] > 0.995).all(axis=1), CUBE)
    report = advise(problem, rtol=2e-6, n=2**21, seed=seed)
    assert_near(report, WAVE_MEAN + 0.005**2)


def test_a_kink_is_left_to_the_designs():
    report = advise(bridge(), rtol=1e-5, seed=1, dry_run=True)
    assert "kink" in report.to_dict()["passed_over"]["tensor-train"]


def test_a_model_that_fails_in_the_far_tails_runs_without_it():
    problem = Problem(lambda x: np.sqrt(x).sum(axis=1), {"x": stats.norm(np.full(3, 6.5))})
    report = advise(problem, rtol=1e-7, seed=1, dry_run=True)
    assert "fails far out" in report.to_dict()["passed_over"]["tensor-train"]
    assert not codes(report)


@pytest.mark.parametrize(
    ("model", "mean"),
    [(lambda x, y: np.exp(0.8 * x + 0.6 * y), math.exp(0.5)), (lambda x, y: x * x + y * y, 2)],
)
def test_the_mean_includes_the_growth_past_the_farthest_knot(model, mean):
    problem = Problem(model, dict.fromkeys("xy", stats.norm()))
    report = advise(problem, use=["sobol", "tensor-train"], n=100_000, seed=1)
    assert report.interval[0] < mean < report.interval[1]
    assert report.estimate == pytest.approx(mean, rel=1e-12, abs=0)  # the tails hold 5e-12 or more
