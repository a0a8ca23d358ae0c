"""Sobol' indices, against exact values."""

import random

import numpy as np
import pytest
from scipy import stats

from varred_core import Problem, Quantile, Ratio, Report, advise

THREE = dict.fromkeys("abc", stats.norm())
EXACT = {"a": (4 / 6, 5 / 6), "b": (1 / 6, 1 / 6), "c": (0, 1 / 6)}


def smooth(a, b, c):
    return 2 * a + b + a * c


def assert_indices(report, exact, widest):
    assert {source["where"] for source in report.sources} == set(exact)
    for source in report.sources:
        assert 0 <= source["share"] <= source["total"] <= 1
        for key, index in zip(("share", "total"), exact[source["where"]], strict=True):
            low, high = source[f"{key}_interval"]
            assert abs(source[key] - index) <= max(high - low, 1e-4) < widest


@pytest.mark.parametrize("target", ["value", Quantile("value", 0.9)])
def test_a_fitted_run_gives_the_indices_of_its_output_unasked(target):
    report = advise(Problem(smooth, THREE, target=target), n=200, seed=1)
    assert_indices(report, EXACT, widest=0.1)
    assert "total" in str(report)
    assert "Sobol' index" in Report.from_dict(report.to_dict()).to_html()


@pytest.mark.slow
def test_what_no_fit_follows_gets_runs_of_its_own():
    def scrambled(u):
        return stats.norm.ppf((1e6 * u % 1).clip(1e-9))

    def model(u):
        return smooth(*scrambled(u).T)

    report = advise(
        Problem(model, {"u": stats.uniform(np.zeros(3))}), n=40_000, seed=1, sensitivity=True
    )
    assert_indices(report, dict(zip(["u[0]", "u[1]", "u[2]"], EXACT.values(), strict=True)), 0.25)
    assert report.evaluations <= 40_000
    assert report.replay["sensitivity"]


def test_a_poor_fit_says_so_in_its_intervals():
    inputs = {"z": stats.norm(), "u": stats.uniform()}
    report = advise(Problem(lambda z, u: z + 1e9 * u % 1, inputs), n=200, seed=1)
    noise = next(source for source in report.sources if source["where"] == "u")
    assert noise["share_interval"][0] < 1 / 13 < noise["share_interval"][1]


def test_correlated_inputs_are_one_source():
    problem = Problem(lambda a, b, c: a + b + c, THREE, correlation={("a", "b"): 0.5})
    report = advise(problem, n=128, seed=1, sensitivity=True)
    alone = 1 / (3 + 4 * np.sin(np.pi / 12))  # the correlation is of ranks
    assert_indices(report, {"a, b": (1 - alone,) * 2, "c": (alone,) * 2}, widest=0.02)


def test_a_ratios_indices_are_its_numerators():
    problem = Problem(
        lambda a, b, c: {"u": smooth(a, b, c), "v": b + 3}, THREE, target=Ratio("u", "v")
    )
    assert_indices(advise(problem, n=200, seed=2), EXACT, widest=0.15)


def test_a_joint_law_is_not_split():
    inputs = {"x": stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), "c": stats.norm()}
    report = advise(
        Problem(lambda x, c: x.sum(axis=1) + c, inputs), n=128, seed=1, sensitivity=True
    )
    assert_indices(report, {"x": (0.75, 0.75), "c": (0.25, 0.25)}, widest=0.02)


@pytest.mark.slow
def test_a_simulations_sources_get_indices():
    def simulate():
        arrivals = sum(random.gauss(0, 1) for _ in range(9))
        return arrivals + 4 * random.expovariate(1)

    report = advise(simulate, n=200, seed=1, sensitivity=True)
    exact = [(16 / 25, 16 / 25), (9 / 25, 9 / 25)]
    assert_indices(
        report, dict(zip((each["where"] for each in report.sources), exact, strict=True)), 0.05
    )


@pytest.mark.parametrize(
    ("problem", "n", "why"),
    [
        (Problem(smooth, THREE), 12, "budget"),
        (Problem(smooth, THREE, on_failure="omit"), 100, "omitted"),
        (Problem(lambda a, b, c: 0 * a + 1, THREE), 100, "did not vary"),
    ],
)
def test_it_says_why_there_are_none(problem, n, why):
    report = advise(problem, n=n, seed=1, sensitivity=True)
    assert why in {note["code"]: note["message"] for note in report.warnings}["no-indices"]
