"""The variance of a mean of rows that were corrected by fits to other rows."""

import numpy as np
import pytest
from scipy import stats

from varred_core import Estimate
from varred_core.statistics.fitted import fitted_estimate, sharing_of


def estimate_from(rows, per_unit, sharing=0.0):
    means = rows.reshape(-1, per_unit, 1).mean(axis=1)
    dof = np.array([len(means) - 1.0])
    by_units = Estimate(means.mean(axis=0), stats.sem(means) ** 2, dof, np.zeros(1))
    return fitted_estimate(by_units, rows, rows, len(rows), sharing)


def normal_rows(count, seed):
    return np.random.default_rng(seed).normal(size=(count, 1))


def test_single_rows_have_the_usual_variance():
    rows = normal_rows(400, seed=3)
    assert estimate_from(rows, 1).variance == pytest.approx(stats.sem(rows) ** 2)


def test_pairs_that_cancel_keep_their_own_variance_with_the_allowance_for_selection():
    rows = normal_rows(400, seed=3)
    rows[1::2] = 0.1 * rows[1::2] - rows[::2]
    paired = estimate_from(rows, 2)
    of_pairs = stats.sem(rows.reshape(-1, 2).mean(axis=1)) ** 2
    assert paired.variance == pytest.approx(1.3 * of_pairs)
    assert paired.dof == 199


def test_a_few_replicates_of_independent_rows_borrow_the_rows_spread():
    samples = [normal_rows(512, seed) for seed in range(200)]
    pooled = np.array([estimate_from(rows, 64).variance[0] for rows in samples])
    # The variance of eight replicates is a chi-square with 7 degrees of freedom.
    assert pooled.std() * 512 < np.sqrt(2 / 7) * 2 / 3
    assert abs(pooled.mean() * 512 - 1) < 4 * np.sqrt(2 / 7 / len(samples))


def test_half_of_what_a_fit_leaves_more_in_new_rows_than_in_its_own_is_shared():
    rows = normal_rows(100, seed=1)
    assert sharing_of(held_out=2 * rows, in_sample=rows) == pytest.approx((4 - 1) / 4 / 2)
    assert sharing_of(held_out=rows, in_sample=2 * rows) == 0
    assert estimate_from(rows, 1, sharing=0.5).variance == pytest.approx(1.5 * stats.sem(rows) ** 2)
