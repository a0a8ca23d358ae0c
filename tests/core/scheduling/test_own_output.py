"""An auxiliary with a `sample`, as a cheaper version of the model that returns it."""

import math
import time

import numpy as np
import pytest
from scipy import stats

from tests.exact import assert_calibrated, assert_near, codes, example, tip_codes
from varred_core import Auxiliary, Problem, Quantile, Refuted, advise, compare

FINE = stats.norm(1.05, math.hypot(1, 0.05))


def scrambled(u):
    """A standard normal that no design or fit follows."""
    return stats.norm.ppf((1e6 * u % 1).clip(1e-12))


def solve(rng, n):
    coarse = 1 + scrambled(rng.random(n))
    return {"fine": coarse + 0.05 * (1 + scrambled(rng.random(n))), "coarse": coarse}


def sample(rng, n):
    return rng.normal(1, 1, n)


def declared(sample=sample, **more):
    return Problem(solve, auxiliary=[Auxiliary("coarse", sample=sample)], **more)


def test_a_sample_is_a_version_within_the_budget():
    draws = []

    def counted(rng, n):
        draws.append(n)
        return sample(rng, n)

    report = advise(declared(counted), n=200, seed=1)
    full, coarse = report.versions
    assert_near(report, FINE.mean())
    assert (coarse["name"], coarse["dropped"]) == ("coarse", None)
    assert 0 < sum(draws) - coarse["runs"] < 100  # those that tested the declaration
    assert full["runs"] + coarse["runs"] * coarse["cost"] <= report.evaluations <= 200
    assert report.variance_ratio > 100  # the difference alone allows 400
    assert "rests-on-declaration" in tip_codes(report)
    assert report.convergence["stderr"][-1] == pytest.approx(report.stderr)
    assert report.tree["path"][0]["answer"]


@pytest.mark.slow
def test_a_slow_sample_is_charged_by_the_clock():
    def slow(rng, n):
        time.sleep(n / 200)
        return sample(rng, n)

    report = advise(declared(slow, cost=0.08), n=200, seed=1)
    assert report.versions[1]["cost"] >= 1 / 16
    assert "timing-decided" in codes(report)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "truth"), [("fine", FINE.mean()), (Quantile("fine", 0.9), FINE.ppf(0.9))]
)
def test_its_intervals_cover(target, truth):
    reports = [advise(declared(target=target), n=200, seed=seed) for seed in range(30)]
    assert_calibrated([r.estimate for r in reports], [r.interval for r in reports], truth)


@pytest.mark.parametrize("n", [3000, 200_000])
def test_a_sample_that_the_survey_passes_is_refuted_by_the_run(n):
    shift = 9 / math.sqrt(n)  # under 2 standard errors of the survey's test
    problem = declared(lambda rng, n: sample(rng, n) + shift)
    report = advise(problem, n=n, seed=1)
    (refuted,) = (each for each in report.warnings if each["code"] == "declaration-refuted")
    assert "of the main run" in refuted["message"] or report.versions[1]["dropped"]
    assert_near(report, FINE.mean())
    with pytest.raises(Refuted):
        advise(problem, n=n, seed=1, strict=True)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_sample_of_the_right_mean_and_the_wrong_spread_is_refuted(spread):
    problem = declared(lambda rng, n: rng.normal(1, spread, n), target=Quantile("fine", 0.1))
    report = advise(problem, n=300, seed=1)
    assert "declaration-refuted" in codes(report)
    assert_near(report, FINE.ppf(0.1))


def test_a_sample_that_seldom_fails_is_refuted_and_the_run_goes_on():
    def flawed(rng, n):
        draws = sample(rng, n)
        return np.where(draws > 4, np.nan, draws)

    report = advise(declared(flawed), n=200, seed=1)
    assert "it fails where the model does not" in report.warnings[0]["message"]
    assert_near(report, FINE.mean())


@pytest.mark.parametrize("n", [1, 3, 10])
def test_a_tiny_budget_goes_to_the_model_and_can_be_extended(n, tmp_path):
    report = advise(declared(), n=n, seed=1, checkpoint=tmp_path / "run")
    assert report.evaluations == report.versions[0]["runs"] == n
    assert "plugin-failed" not in codes(advise(declared(), n=200, checkpoint=tmp_path / "run"))


def test_a_sample_that_does_not_help_is_dropped_and_not_drawn_again():
    draws = []

    def unrelated(rng, n):
        return {"x": np.exp(rng.normal(size=n)), "y": rng.normal(size=n)}

    def counted(rng, n):
        draws.append(n)
        return rng.normal(size=n)

    problem = Problem(unrelated, auxiliary=[Auxiliary("y", sample=counted)])
    report = advise(problem, n=20_000, seed=1)
    assert "hardly moves" in report.versions[1]["dropped"]
    assert sum(draws) < report.versions[1]["runs"] + 20_000 / 10  # a survey's worth tested it
    assert_near(report, math.exp(0.5))


def test_workers_and_a_checkpoint_give_the_same_answer(tmp_path):
    alone = advise(declared(), n=200, seed=1)
    for _ in range(2):
        again = advise(declared(), n=200, seed=1, workers=2, checkpoint=tmp_path / "run")
        assert again.interval == alone.interval


def test_a_comparison_takes_no_versions_and_so_has_two_level():
    def doubled(rng, n):
        return {name: 2 * values for name, values in solve(rng, n).items()}

    twice = Problem(doubled, auxiliary=[Auxiliary("coarse", sample=lambda r, n: 2 * sample(r, n))])
    report = compare(twice, declared(), n=400, seed=1)
    assert "two-level" in report.plan
    assert_near(report, FINE.mean())


def test_two_level_keeps_its_checks_when_it_is_fitted_to_a_stages_own_rows():
    """Without them, the stage's first rows and its later ones had unlike columns."""
    given = example("two_level")["problem"]
    problem = Problem(given.model, auxiliary=given.auxiliary, monotone=False)
    reports = [advise(problem, n=100, seed=seed) for seed in range(4)]
    assert any("two-level" in report.plan for report in reports)
    assert not any("plugin-failed" in codes(report) for report in reports)
