import numpy as np
import pytest
from scipy import special, stats

from tests.exact import assert_near, codes
from varred_core import Problem, UsageError, advise


def cube(target, dimension):
    return Problem(target, {"u": stats.uniform(np.zeros(dimension))})


def bump(u, centre):
    return np.exp(-100 * ((u - centre) ** 2).sum(axis=1))


def bump_mean(centre, dimension):
    side = np.sqrt(np.pi) / 20 * (special.erf(10 * centre) + special.erf(10 * (1 - centre)))
    return side**dimension


PRODUCT_PEAK = cube(lambda u: np.prod(1 / (1 / 25 + (u - 0.4) ** 2), axis=1), 6)
PRODUCT_PEAK_MEAN = (5 * (np.arctan(3) + np.arctan(2))) ** 6


@pytest.mark.parametrize("seed", range(8))
def test_a_product_peak_is_flattened_and_its_even_weights_raise_no_alarm(seed):
    report = advise(PRODUCT_PEAK, rtol=1e-3, seed=seed)
    assert "warp" in report.plan
    assert_near(report, PRODUCT_PEAK_MEAN)
    assert report.variance_ratio > 100
    assert not codes(report)


def test_a_negative_target_is_warped_by_its_size():
    report = advise(cube(lambda u: -bump(u, 0.3), 4), use="warp", n=20_000, seed=1)
    assert_near(report, -bump_mean(0.3, 4))
    assert report.variance_ratio > 100


def test_the_race_leaves_it_out_where_there_are_two_peaks():
    report = advise(cube(lambda u: bump(u, 0.25) + bump(u, 0.75), 4), rtol=0.01, seed=1)
    assert not any("warp" in each["plan"] for each in report.candidates)
    assert_near(report, 2 * bump_mean(0.25, 4))


def test_a_target_that_changes_sign_is_refused():
    with pytest.raises(UsageError, match="keeps its sign"):
        advise(cube(lambda u: u[:, 0] - 0.2, 2), use="warp", n=5000, seed=1)


@pytest.mark.slow
def test_a_short_run_allows_for_the_defensive_rows_that_it_has_not_seen():
    problem = cube(lambda u: bump(u, 0.3), 1)
    intervals = [advise(problem, use="warp", rtol=0.03, seed=seed).interval for seed in range(60)]
    covered = sum(low <= bump_mean(0.3, 1) <= high for low, high in intervals)
    assert covered >= stats.binom.ppf(0.001, 60, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_target_with_no_mean_is_not_warped_into_one(seed):
    report = advise(Problem(lambda x: x, {"x": stats.halfcauchy()}), rtol=3e-3, n=10**6, seed=seed)
    assert "heavy-tail" in codes(report)
    assert not report.converged
