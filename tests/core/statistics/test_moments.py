from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from varred_core import Summary
from varred_core.statistics.intervals import exact_binomial, half_width
from varred_core.statistics.moments import Moments
from varred_core.statistics.tails import Extremes, largest_jump, pareto_shape

ROWS, STRATA = 120, 3


def sample(seed):
    rng = np.random.default_rng(seed)
    return rng.exponential(size=(3, ROWS)) + np.array([[1e6], [0], [-5]]), rng.integers(
        STRATA, size=ROWS
    )


def assert_equal(first, second):
    for name in ("count", "mean", "squares", "cubes", "products"):
        assert getattr(first, name) == pytest.approx(getattr(second, name), rel=1e-7, abs=1e-6)


@given(st.integers(0, 99), st.sets(st.integers(1, ROWS - 1), min_size=1, max_size=8), st.randoms())
def test_any_grouping_merges_to_the_same_moments(seed, cuts, random):
    columns, labels = sample(seed)
    pieces = zip(
        np.split(columns, sorted(cuts), axis=1), np.split(labels, sorted(cuts)), strict=True
    )
    parts = [Moments.of(piece, 2, at, STRATA) for piece, at in pieces]
    random.shuffle(parts)
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    merged = reduce(Moments.merge, (reduce(Moments.merge, half) for half in halves))
    assert_equal(merged, Moments.of(columns, 2, labels, STRATA))
    assert_equal(merged.pooled(np.zeros(STRATA, int)), Moments.of(columns, 2))


def test_the_mean_has_the_textbook_error_and_skewness():
    columns, _ = sample(1)
    estimate = Summary(Moments.of(columns), np.ones(1)).mean()
    assert np.sqrt(estimate.variance) == pytest.approx(stats.sem(columns, axis=1))
    assert estimate.dof == pytest.approx(ROWS - 1)
    assert estimate.skewness == pytest.approx(stats.skew(columns, axis=1) / np.sqrt(ROWS), rel=0.02)


def test_regression_gives_the_intercept_of_least_squares():
    columns, _ = sample(2)
    fit = stats.linregress(columns[1], columns[0])
    estimate, slopes = Summary(Moments.of(columns[:2], 1), np.ones(1)).regress()
    assert (estimate.value[0], slopes[0, 0]) == pytest.approx((fit.intercept, fit.slope))
    assert np.sqrt(estimate.variance[0]) == pytest.approx(fit.intercept_stderr)


def test_a_symmetric_sample_gets_students_interval():
    estimate = Summary(Moments.of(np.array([[-2.0, -1, 0, 1, 2]])), np.ones(1)).mean()
    assert half_width(estimate, 0.95)[0] == pytest.approx(2.776445 * np.sqrt(0.5))


def test_no_events_gives_the_rule_of_three():
    assert exact_binomial(0, 10_000, 0.95) == pytest.approx((0, 3e-4), rel=0.01)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.8])
def test_the_pareto_shape_is_recovered(shape):
    excess = np.sort(stats.genpareto.rvs(shape, size=2000, random_state=1))
    assert abs(pareto_shape(excess) - shape) < 4 * (1 + shape) / np.sqrt(2000)


def test_a_jump_is_told_from_the_gaps_of_a_smooth_sample():
    z = np.random.default_rng(1).normal(size=4000)
    assert largest_jump(z) == 0
    assert largest_jump(z + 2 * (z > 0.3)) == pytest.approx(2, abs=0.01)


def test_a_control_that_only_rounding_moves_is_not_regressed_on():
    rng = np.random.default_rng(1)
    target, rounding = rng.normal(size=16), 1e-17 * (5 + rng.normal(size=16))
    summary = Summary(Moments.of(np.array([target, rounding]), 1), np.ones(1))
    estimate, slopes = summary.regress(resolution=1e-12)
    assert estimate.value == pytest.approx(target.mean())
    assert not slopes.any()


def test_the_farthest_rows_of_a_long_tail_vary_about_as_much_as_is_said():
    rows = np.random.default_rng(1).lognormal(size=(200, 16, 256))
    said = np.median([Extremes.of(run.ravel()).farthest_variance(16, run.size) for run in rows])
    actual = np.median(rows.max(axis=2).var(axis=1, ddof=1))
    assert actual / 2 < said < 2 * actual


def test_rows_that_crowd_at_a_bound_are_no_heavy_tail():
    rng = np.random.default_rng(1)
    rows = (1 + 0.01 * rng.standard_t(1, 4096)).clip(0, 3) * (rng.random(4096) > 0.02)
    assert Extremes.of(rows).tail_index(1.0, len(rows)) is None
