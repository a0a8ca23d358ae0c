"""Scripts that average their own paths."""

import math

import numpy as np
import pytest
from scipy import special

from tests.exact import assert_calibrated, codes, tip_codes
from varred_core import Problem, ProblemError, Quantile, UsageError, advise, compare

STEPS = 8
SPREAD = 0.3 * np.linalg.norm(np.arange(1, STEPS + 1)) / STEPS**1.5
CALL = math.exp(SPREAD**2 / 2) * special.ndtr(SPREAD) - 0.5


def payoff(z):
    """Of a call on a geometric mean. A path is a row."""
    return np.maximum(np.exp(0.3 / math.sqrt(STEPS) * z.cumsum(axis=1).mean(axis=1)) - 1, 0)


def in_rows(notional=1.0, n_paths=10_000, seed=42):
    return notional * payoff(np.random.default_rng(seed).normal(size=(n_paths, STEPS))).mean()


def in_columns(n_paths):
    return {"price": float(payoff(np.random.randn(STEPS, n_paths).T).mean())}  # noqa: NPY002


def step_by_step(rng, n_paths=100):
    return payoff(np.column_stack([rng.standard_normal(n_paths) for _ in range(STEPS)])).mean()


def paired(n_paths=100, seed=None):
    z = np.random.default_rng(seed).normal(size=(n_paths // 2, STEPS))
    return payoff(np.vstack([z, -z])).mean()


def regressed(rng, n_paths=100):
    z = rng.normal(size=(n_paths, STEPS))
    return np.polyfit(z.sum(axis=1), payoff(z), 1)[1]


@pytest.mark.parametrize("script", [in_rows, in_columns, step_by_step])
def test_a_script_runs_unchanged_under_a_design(script):
    report = advise(Problem(script, size="n_paths"), n=300_000, seed=1)
    assert report.plan == ["rotation", "sobol"]
    assert abs(report.estimate - CALL) < 4 * report.stderr
    assert report.variance_ratio > 500
    assert 250_000 < report.evaluations <= 300_000


@pytest.mark.parametrize("script", [paired, regressed])
def test_paths_that_depend_on_each_other_stay_right_and_are_noted(script):
    report = advise(Problem(script, size="n_paths"), n=50_000, seed=1)
    assert abs(report.estimate - CALL) < 4 * report.stderr
    assert "rows-interact" in codes(report)


def test_too_few_paths_for_a_script_that_is_biased_on_few_are_warned_of():
    def worst(rng, n_paths=10_000):
        return np.quantile(rng.normal(size=n_paths), 0.99)

    report = advise(Problem(worst, size="n_paths"), n=3000, seed=1)
    assert "cannot be trusted" in report.warnings[0]["message"]


@pytest.mark.parametrize("fails", [True, False])
def test_a_script_that_needs_its_own_size_gets_it(fails):
    def in_chunks(rng, n_paths=2000):
        sums = [payoff(rng.normal(size=(1000, STEPS))).sum() for _ in range(n_paths // 1000)]
        return sum(sums) / (1000 * len(sums) if fails else n_paths)

    report = advise(Problem(in_chunks, size="n_paths"), n=60_000, seed=1)
    assert abs(report.estimate - CALL) < 4 * report.stderr
    assert "2,000 paths" in report.reason


def test_a_tolerance_sizes_the_calls():
    report = advise(Problem(in_rows, size="n_paths"), rtol=1e-3, seed=1)
    assert report.converged
    assert report.evaluations < 200_000  # plain sampling needs ten million
    assert abs(report.estimate - CALL) < 4 * report.stderr


def test_two_scripts_share_their_draws():
    more, less = (Problem(in_rows, size="n_paths", parameters={"notional": x}) for x in (1.01, 1))
    report = compare(more, less, n=50_000, seed=1)
    assert abs(report.estimate - CALL / 100) < 4 * report.stderr < CALL / 1000


def test_a_tip_names_the_size():
    assert "size='n_paths'" in str(advise(in_rows, n=12, seed=1))
    assert "use-size" not in tip_codes(advise(lambda rng, runs=500: rng.normal(), n=12, seed=1))


def test_bad_sizes_are_explained():
    with pytest.raises(ProblemError, match="no parameter 'paths'"):
        Problem(in_rows, size="paths")
    with pytest.raises(ProblemError, match="names a parameter"):
        Problem(in_rows, size=1000)
    with pytest.raises(ProblemError, match="a value for each"):
        advise(Problem(lambda rng, n_paths: rng.normal(size=n_paths), size="n_paths"), n=5000)
    with pytest.raises(UsageError, match="antithetic does not apply"):
        advise(Problem(in_rows, size="n_paths"), n=5000, use="antithetic")
    with pytest.raises(UsageError, match="n counts paths"):
        advise(Problem(in_rows, size="n_paths"), n=30)
    with pytest.raises(UsageError, match="above or below"):
        advise(Problem(in_rows, size="n_paths", above=1))
    with pytest.raises(ProblemError, match="no quantile"):
        advise(Problem(in_rows, size="n_paths", target=Quantile("value", 0.5)), n=5000)


@pytest.mark.slow
def test_the_intervals_cover():
    runs = [advise(Problem(in_rows, size="n_paths"), n=20_000, seed=seed) for seed in range(60)]
    assert_calibrated([run.estimate for run in runs], [run.interval for run in runs], CALL)
