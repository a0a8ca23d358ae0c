"""The race tries what may repay its pilot, and no more."""

import numpy as np
import pytest
from scipy import stats

from tests.benchmarks.problems import ENTRIES
from tests.exact import BRIDGE_MEAN, assert_near, bridge
from varred_core import Problem, Ratio, advise


def plans(report):
    return {" + ".join(candidate["plan"]) for candidate in report.candidates}


def test_a_short_run_pilots_only_the_first_design_the_pick_and_plain():
    report = advise(bridge(), rtol=1e-2, seed=1)
    assert plans(report) == {"sobol", "antithetic", "plain"}
    assert "sooner" in report.passed_over["lattice"]
    assert_near(report, BRIDGE_MEAN)


def test_a_long_run_pilots_other_sequences_but_no_design_that_they_outdo():
    report = advise(bridge(), rtol=1e-6, seed=1, dry_run=True)
    assert "lattice" in plans(report)
    assert "sequence" in report.passed_over["latin-hypercube"]


@pytest.mark.parametrize(
    ("name", "technique"), [("lookback", "rotation"), ("asian call", "main-effect")]
)
def test_a_rate_that_a_short_pilot_shows_by_luck_does_not_decide(name, technique):
    problem, rtol = ENTRIES[name].problem, ENTRIES[name].rtol
    for seed in range(1, 13):
        assert technique in advise(problem, rtol=rtol, seed=seed, dry_run=True).plan


@pytest.mark.parametrize(
    ("name", "rtol", "counts"), [("smooth", 1e-9, True), ("bridge", 1e-5, False)]
)
def test_the_winning_pilot_counts_only_if_it_won_by_more_than_luck(name, rtol, counts):
    problem, truth = ENTRIES[name].problem, ENTRIES[name].truth
    raced, run = (advise(problem, rtol=rtol, seed=1, dry_run=dry) for dry in (True, False))
    in_the_estimate = run.convergence["evaluations"][-1]
    assert (run.evaluations - raced.evaluations < in_the_estimate) == counts
    assert_near(run, truth)


@pytest.mark.parametrize(("figure", "is_linear"), [(np.sum, True), (np.max, False)])
def test_controls_from_the_draws_are_piloted_only_for_a_nearly_linear_target(figure, is_linear):
    claims = {"x": stats.lognorm(np.full(40, 0.6))}
    report = advise(Problem(lambda x: figure(x, axis=1), claims), rtol=1e-6, seed=1, dry_run=True)
    assert any("control-variates" in plan for plan in plans(report)) == is_linear


def test_a_control_that_would_take_a_minute_over_a_cheap_model_s_budget_is_not_piloted():
    problem = Problem(lambda u: np.abs(u - 0.3).prod(axis=1) ** 0.5, {"u": stats.uniform([0] * 4)})
    report = advise(problem, rtol=1e-7, n=2**21, seed=1, dry_run=True)
    assert "quicker than fitting" in report.passed_over["surrogate"]


@pytest.mark.slow
def test_a_sequence_whose_short_pilot_shows_no_gain_still_runs_under_a_modest_budget():
    problem = Problem(
        lambda x: {"longest": x.max(axis=1), "total": x.sum(axis=1)},
        {"x": stats.expon(scale=np.ones(10))},
        target=Ratio("longest", "total"),
    )
    for seed in range(3):
        report = advise(problem, n=20_000, seed=seed)
        assert report.variance_ratio > 3
        assert_near(report, (1 / np.arange(1, 11)).sum() / 10)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("level", [3.5, 7])
def test_a_chance_near_one_is_raced_like_any_other(level, seed):
    problem = Problem(lambda x, y: x + y < level, dict.fromkeys("xy", stats.norm()))
    report = advise(problem, rtol=0.003, seed=seed)
    assert_near(report, stats.norm.cdf(level / 2**0.5))
    for candidate in report.candidates:
        assert candidate["advantage"] != 0
        assert candidate["plan"] != ["plain"] or candidate["advantage"] == 1
