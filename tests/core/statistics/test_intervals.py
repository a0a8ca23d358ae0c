"""The interval formulas, on samples drawn here rather than by a plan."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.exact import assert_calibrated
from varred_core import Summary
from varred_core.statistics.intervals import exact_binomial, margins, of_probability
from varred_core.statistics.moments import Moments
from varred_core.statistics.replicates import Replicates
from varred_core.statistics.tails import Extremes
from varred_core.statistics.target import TargetRows
from varred_core.statistics.unseen import largest_jump

SYMMETRIC = np.array([[-2.0, -1, 0, 1, 2]])


def means_of(samples):
    return Summary(Moments.of(samples), np.ones(1)).mean()


def test_a_symmetric_sample_gets_students_interval():
    assert np.ravel(margins(means_of(SYMMETRIC), 0.95)) == pytest.approx(2.776445 * np.sqrt(0.5))


def test_a_bias_widens_the_interval_as_a_second_error_would():
    estimate = replace(means_of(SYMMETRIC), bias=np.sqrt([1.5]))
    assert np.ravel(margins(estimate, 0.95)) == pytest.approx(2.776445 * np.sqrt(2))


@given(st.integers(0, 999), st.integers(3, 40), st.floats(0.5, 0.999), st.booleans())
def test_the_interval_holds_students_and_mirrors_with_the_sample(seed, size, level, sequential):
    sample = np.random.default_rng(seed).exponential(size=(1, size))
    below, above = margins(means_of(sample), level, sequential=sequential)
    mirrored = margins(means_of(7 - 3 * sample), level, sequential=sequential)
    assert np.ravel(mirrored) == pytest.approx(3 * np.ravel([above, below]))
    student = stats.t.interval(level, size - 1, scale=stats.sem(sample[0]))[1]
    assert min(below, above) >= student * (1 - 1e-9)


@pytest.mark.parametrize("size", [12, 16, 23, 64])
def test_normal_units_pay_little_for_the_skew_correction(size):
    estimate = means_of(np.random.default_rng(1).normal(size=(4000, size)))
    student = stats.t.ppf(0.975, size - 1) * np.sqrt(estimate.variance)
    assert np.mean(np.mean(margins(estimate, 0.95), axis=0) / student) < 1.06


@pytest.mark.parametrize(
    ("law", "size"),
    [(stats.norm(), 15), (stats.expon(), 15), (stats.lognorm(1), 200), (stats.poisson(0.1), 200)],
    ids=["normal", "exponential", "lognormal", "poisson"],
)
@pytest.mark.parametrize("confidence", [0.9, 0.95, 0.99])
def test_independent_units_are_covered(law, size, confidence):
    estimate = means_of(law.rvs(size=(1000, size), random_state=1).astype(float))
    below, above = margins(estimate, confidence)
    ends = np.array([estimate.value - below, estimate.value + above]).T
    assert_calibrated(estimate.value, ends, law.mean(), confidence)


@pytest.mark.parametrize(("gain", "least", "most"), [(1, 0.6, 0.9), (5, 0, 0.01)])
def test_replicates_borrow_the_rows_variance_only_where_they_gain_nothing(gain, least, most):
    rows = np.random.default_rng(1).normal(size=(2000, 24, 8))
    rows -= (1 - gain**-0.5) * rows.mean(axis=2, keepdims=True)
    halves = rows.mean(axis=2)
    replicates = Replicates(12, rows[0].size, 3, means_of(halves).variance)
    own = means_of(halves.reshape(-1, 12, 2).mean(axis=2))
    pooled = replicates.pooled(own, means_of(rows.reshape(2000, -1)))
    assert least <= np.mean(pooled.dof > 11) <= most
    below, above = margins(pooled, 0.95)
    assert_calibrated(own.value, np.array([own.value - below, own.value + above]).T, 0)


def test_no_events_gives_the_rule_of_three():
    assert exact_binomial(0, 10_000, 0.95) == pytest.approx((0, 3e-4), rel=0.01)


@given(st.floats(-0.5, 1.5), st.floats(1e-6, 2), st.floats(1e-6, 2))
def test_a_probability_keeps_a_real_interval_within_zero_and_one(value, below, above):
    low, high = of_probability((value - below, value + above), value)
    assert 0 <= low < high <= 1


def test_a_jump_is_told_from_the_gaps_of_a_smooth_sample():
    z = np.random.default_rng(1).normal(size=4000)
    assert largest_jump(z) == 0
    assert largest_jump(z + 2 * (z > 0.3)) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("law", "skewness"), [(stats.expon(), 0.5), (stats.laplace(), 0)])
def test_the_far_rows_give_the_skewness_of_stratified_replicates(law, skewness):
    """The last cell of an exponential is exponential, so 16 of them have a skewness of 2 / 4."""
    cells = np.arange(256) + np.random.default_rng(1).random((200, 16, 256))
    runs = law.ppf(cells / 256)
    variance = runs.mean(axis=(1, 2)).var()
    rows = [TargetRows(run.size, Extremes.of(run), run, None) for run in runs.reshape(200, -1)]
    said = [run.far_row_skewness(variance) for run in rows]
    assert np.median(said) == pytest.approx(skewness, abs=0.15)


def test_replicates_that_agree_by_luck_do_not_stop_a_run():
    halves, eighths, lucky, rows = np.array([[2.0], [8.0], [0.1], [0.0]])
    # Each doubling so far has halved the variance, which makes 1 of the next.
    stopping = Replicates(16, 2**15, 3, halves, eighths).least_variance(lucky, rows)
    assert 0.75 < stopping[0] <= 1
    assert Replicates(16, 2**15, 3, halves).least_variance(lucky, rows) == 2 / 4
