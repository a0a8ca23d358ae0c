from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from varred_core import Summary
from varred_core.statistics.moments import Moments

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


def test_a_control_that_only_rounding_moves_is_not_regressed_on():
    rng = np.random.default_rng(1)
    target, rounding = rng.normal(size=16), 1e-17 * (5 + rng.normal(size=16))
    summary = Summary(Moments.of(np.array([target, rounding]), 1), np.ones(1))
    estimate, slopes = summary.regress(resolution=1e-12)
    assert estimate.value == pytest.approx(target.mean())
    assert not slopes.any()
