"""The toolkit's ridge regression."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from varred_core import RidgePrior, fit_ridge


def sample(rows, slopes, noise, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, len(slopes)))
    return x, 5 + x @ slopes + noise * rng.normal(size=rows)


def test_one_step_gives_the_posterior_mean():
    x, y = sample(30, np.arange(4.0), noise=1)
    variances = np.array([0.1, 1, 2, 3])
    centred = x - x.mean(axis=0)
    covariance = centred * variances @ centred.T + 0.7 * np.eye(30)
    expected = variances * (centred.T @ np.linalg.solve(covariance, y))
    fit = fit_ridge(x, y, RidgePrior(variances, groupings=(), noise=0.7), steps=1)
    assert fit.slopes == pytest.approx(expected)
    assert fit.residuals == pytest.approx(y - y.mean() - centred @ expected)


def test_an_exact_line_is_found_though_a_column_is_repeated_and_one_is_constant():
    x, y = sample(50, np.array([1.0, -2.0]), noise=0)
    slopes = fit_ridge(np.column_stack([x, x[:, 1], np.ones(50)]), y).slopes
    assert slopes == pytest.approx([1, -1, -1, 0], abs=1e-4)


def test_an_idle_group_costs_little_though_it_outnumbers_the_rows():
    truth = np.r_[np.ones(5), np.zeros(200)]
    x, y = sample(100, truth, noise=1)
    fit = fit_ridge(x, y, RidgePrior.vague(x, y, groups=(truth == 0).astype(int)))
    # Least squares on the five alone errs by a chi-square with 5 degrees of freedom, over 100.
    assert np.sum((fit.slopes - truth) ** 2) < 0.25


@given(st.lists(st.integers(-100, 100), min_size=5, max_size=5))
def test_units_do_not_matter(exponents):
    x, y = sample(40, np.array([1.0, 0.0, 3.0]), noise=1)
    targets, (units, scales) = np.column_stack([y, y**2]), np.split(2.0 ** np.array(exponents), [3])
    slopes = fit_ridge(x * units, targets * scales).slopes
    assert slopes * units[:, None] / scales == pytest.approx(fit_ridge(x, targets).slopes)


@pytest.mark.parametrize("constant", [0, 1])
def test_a_constant_target_gets_no_slopes_and_does_not_spoil_another(constant):
    x, y = sample(200, np.array([1.0, 2.0]), noise=1)
    slopes = fit_ridge(x, np.insert(y[:, None], constant, 3.0, axis=1)).slopes
    assert not slopes[:, constant].any()
    assert slopes[:, 1 - constant] == pytest.approx([1, 2], abs=4 / np.sqrt(200))
