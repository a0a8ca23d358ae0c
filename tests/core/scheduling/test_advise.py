"""The contract of `advise`: its limits, its replay, and its claims."""

import json
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.exact import (
    BRIDGE_MEAN,
    LENGTHS,
    NORMAL,
    QUEUE_MEAN,
    UNIFORM,
    assert_near,
    bridge,
    codes,
    example,
    quickest,
)
from varred_core import Auxiliary, Problem, ProblemError, Report, UsageError, advise
from varred_importance import Proposal

SEEDS = st.integers(0, 2**64)
PLANS = st.sampled_from(
    [None, "plain", "antithetic", "sobol", "stratification", "control-variates"]
)


def answer(report):
    return report.targets, report.plan, report.evaluations


@pytest.mark.slow
@given(SEEDS, PLANS, st.sampled_from([{"n": 100}, {"n": 9000}, {"rtol": 0.01}, {"n": 5}]))
def test_the_same_seed_gives_the_same_answer_and_strict_json(seed, use, limit):
    report = advise(bridge(), seed=seed, use=use, **limit)
    assert answer(advise(bridge(), **report.replay)) == answer(report)
    saved = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert Report.from_dict(saved) == report
    assert all(getattr(report, key) == value for key, value in saved.items())


@settings(max_examples=20)
@given(SEEDS, PLANS, st.floats(-1e3, 1e3), st.sampled_from([-3.0, 0.01, 7.0, 1e150]))
def test_shifting_and_scaling_the_model_does_the_same_to_the_answer(seed, use, shift, scale):
    use = use or "rotation,lattice"
    base = advise(bridge(), seed=seed, use=use, n=3000)
    moved = advise(
        Problem(lambda t: scale * (quickest(t) + shift), LENGTHS), seed=seed, use=use, n=3000
    )
    assert moved.estimate / scale - shift == pytest.approx(base.estimate, abs=1e-6)
    assert moved.stderr / abs(scale) == pytest.approx(base.stderr, rel=1e-3)


@pytest.mark.parametrize("limit", [{}, {"rtol": 1e-9}, {"n": 10**12}])
@pytest.mark.parametrize(
    "problem", [bridge(), example("single_server")["simulate"]], ids=["fast", "slow"]
)
def test_a_run_that_the_clock_ended_is_replayed_bit_for_bit(problem, limit):
    report = advise(problem, seconds=0.3, **limit)
    assert "seconds" not in report.replay
    assert report.replay["n"] == report.evaluations
    assert answer(advise(problem, **report.replay)) == answer(report)


@pytest.mark.usefixtures("simulated_time")
def test_the_clock_overrules_counting_only_with_a_warning_and_a_record():
    def slow_mean(u):
        time.sleep(2e-4 * len(u))
        return np.minimum(u, 0.7)

    known = Auxiliary("u", conditional_mean=slow_mean)
    inputs = UNIFORM | {"z": stats.norm(np.zeros(3))}  # no design is quick on a jump across these
    problem = Problem(
        lambda u, z: np.minimum(u, 0.7) + np.sign(z.sum(axis=1)) / 1000, inputs, auxiliary=[known]
    )
    report = advise(problem, rtol=1e-6, seed=1)
    assert report.candidates[0]["plan"][0] == "conditioning" != report.plan[0]
    assert "timing-decided" in codes(report)
    assert answer(advise(problem, **report.replay)) == answer(report)


@pytest.mark.usefixtures("simulated_time")
def test_a_slow_first_call_does_not_pass_for_a_slow_model():
    calls = []

    def compiled_on_first_use(t):
        time.sleep(1e-6 * len(t) if calls else 1)
        calls.append(t)
        return quickest(t)

    report = advise(Problem(compiled_on_first_use, LENGTHS), rtol=1e-2, seconds=3.5, seed=1)
    assert report.converged
    assert max(map(len, calls)) > 1


def test_every_target_meets_the_tolerance():
    problem = Problem(lambda u: {"easy": 10 + u, "hard": u**8}, UNIFORM)
    report = advise(problem, rtol=0.01, use="plain", seed=1)
    for name, truth in (("easy", 10.5), ("hard", 1 / 9)):
        low, high = report.targets[name]["interval"]
        assert (high - low) / 2 <= 0.01 * report.targets[name]["estimate"]
        assert abs(report.targets[name]["estimate"] - truth) < 4 * report.targets[name]["stderr"]


def test_the_confidence_sets_the_width():
    widths = [
        np.ptp(advise(bridge(), n=20_000, use="plain", confidence=c, seed=1).interval)
        for c in (0.8, 0.99)
    ]
    assert widths[1] / widths[0] == pytest.approx(2.5758 / 1.2816, rel=0.02)


def test_a_parameter_with_a_default_does_not_make_a_simulation_vectorized():
    assert_near(advise(lambda rng, size=3: rng.random(size).sum(), n=2000, seed=1), 1.5)


def test_the_race_reports_the_trees_pick_beside_its_winner():
    report = advise(bridge(), rtol=1e-4, seed=1)
    pick = next(each for each in report.candidates if each["plan"] == ["antithetic"])
    assert pick["variance_ratio"] == pytest.approx(0.15758 / 0.036458, rel=0.3)
    assert report.variance_ratio > 100
    assert report.converged
    assert_near(report, BRIDGE_MEAN)


def test_rotation_gives_a_path_what_a_brownian_bridge_would():
    def call_on_average(z):
        return np.maximum(np.cumsum(z, axis=1).mean(axis=1), 0)

    for steps in (32, 200):
        problem = Problem(call_on_average, {"z": stats.norm(np.zeros(steps))})
        turned, straight = (
            advise(problem, use=use, n=40_000, seed=1) for use in ("rotation,sobol", "sobol")
        )
        assert_near(turned, np.linalg.norm(np.arange(1, steps + 1) / steps) / np.sqrt(2 * np.pi))
        assert turned.variance_ratio > 30 * straight.variance_ratio


def test_a_dry_run_projects_the_main_run_without_making_it():
    dry = advise(bridge(), rtol=1e-3, strategy="tree", dry_run=True, seed=1)
    assert dry.estimate is None
    assert dry.projected["evaluations"] == pytest.approx(
        1.96**2 * 0.036458 / (1e-3 * BRIDGE_MEAN) ** 2, rel=0.25
    )
    assert dry.projected["seconds"] > 0
    assert dry.evaluations < dry.projected["evaluations"] / 10


def test_pilots_take_at_most_a_quarter_of_a_small_budget():
    report = advise(example("single_server")["simulate"], n=200, seed=1)
    assert report.convergence["evaluations"][-1] >= 150
    assert_near(report, QUEUE_MEAN)


@pytest.mark.slow
def test_an_unchanged_queue_gains_eightfold():
    report = advise(example("single_server")["simulate"], n=100_000, seed=1)
    assert_near(report, QUEUE_MEAN)
    assert report.variance_ratio >= 8


@pytest.mark.slow
@pytest.mark.parametrize(
    "use", ["antithetic", "control-variates", "stratification", "latin-hypercube", "sobol"]
)
def test_the_variance_ratio_matches_the_spread_over_seeds(use):
    reports = [advise(bridge(), use=use, n=4000, seed=seed) for seed in range(150)]
    evaluations = np.mean([each.convergence["evaluations"][-1] for each in reports])
    actual = np.mean([(each.estimate - BRIDGE_MEAN) ** 2 for each in reports]) * evaluations
    claimed = 0.15758 * np.mean([1 / each.variance_ratio for each in reports])
    assert abs(np.log(claimed / actual)) < 4 * np.sqrt(2 / len(reports))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rtol": -1}, "rtol must be a positive"),
        ({"atol": float("nan")}, "atol must be"),
        ({"rtol": 0}, "cannot be met"),
        ({"n": 0}, "at least 1"),
        ({"n": 2.5}, "whole number"),
        ({"seconds": "5"}, "seconds must be"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"seed": -1}, "seed must be"),
        ({"workers": 0}, "workers must be"),
        ({"executor": 3}, "executor must be"),
        ({"strategy": "tre"}, "Did you mean 'tree'"),
        ({"use": ["sobel"]}, "Did you mean 'sobol'"),
        ({"use": []}, "empty"),
        ({"use": ["sobol", "antithetic"]}, "one design"),
        ({"use": ["conditioning"]}, "conditioning does not apply: no auxiliary"),
        ({"use": ["stratification:bin=4"]}, "Did you mean 'bins'"),
        ({"use": ["stratification:bins=x"]}, "whole number"),
        ({"use": ["stratification:bins=0"]}, "from 1 to"),
        ({"use": ["stratification:allocation=neymann"]}, "Did you mean 'neyman'"),
        ({"timing": "x"}, "replay"),
    ],
)
def test_bad_arguments_are_explained(options, words):
    with pytest.raises(UsageError, match=words):
        advise(bridge(), **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: 3, "Expected a Problem"),
        (lambda: Problem(3), "must be a function"),
        (lambda: Problem(lambda a, b, c: 1), "must accept the call"),
        (lambda: Problem(quickest, {"tt": stats.norm()}), "Did you mean 't'"),
        (lambda: Problem(quickest, [stats.norm()]), "map names"),
        (lambda: bridge(above=1, below=2), "not both"),
        (lambda: bridge(above=float("nan")), "finite"),
        (lambda: bridge(monotone="yes"), "True, False or None"),
        (lambda: bridge(auxiliary=["t"]), r"Auxiliary\(name"),
        (lambda: bridge(auxiliary=[Auxiliary("tt")]), "Did you mean 't'"),
        (lambda: bridge(auxiliary=[Auxiliary("t[5]")]), r"shape \(5,\)"),
        (lambda: bridge(auxiliary=[Auxiliary("t", mean=[1, 2])]), "5 values"),
        (lambda: bridge(auxiliary=[Auxiliary("t", mean="one")]), "finite numbers"),
        (
            lambda: bridge(auxiliary=[Auxiliary(("t[0]", "t[1]"), conditional_mean=lambda y: y)]),
            r"\(y, y\)",
        ),
        (lambda: bridge(hints=[Proposal({"x": stats.norm()})]), "not a declared input"),
        (lambda: bridge(target="valu"), "Did you mean 'value'"),
        (lambda: lambda rng: dict.fromkeys(map(str, range(1001)), 1), "limit is 1,000"),
    ],
)
def test_bad_problems_are_explained(make, words):
    with pytest.raises(ProblemError, match=words):
        advise(make(), n=20_000)


def test_the_library_prints_nothing(capfd):
    advise(Problem(lambda z: np.sqrt(np.abs(z)) / (1 + np.exp(200 * z)), NORMAL), n=20_000, seed=1)
    assert capfd.readouterr() == ("", "")


def test_a_long_run_looks_at_its_interval_after_every_doubling():
    problem = Problem(lambda u: u, {"u": stats.uniform()})
    sizes = np.array(advise(problem, use="plain", rtol=3e-4, seed=1).convergence["evaluations"])
    growths = (sizes[1:] / sizes[:-1])[sizes[:-1] >= 2**18]
    assert len(growths) > 2
    assert growths.max() <= 2


@pytest.mark.parametrize("use", ["sobol", "antithetic"])
def test_a_run_that_rests_on_its_floor_ends_near_its_tolerance(use):
    def second_payment(u):
        """A design integrates it exactly, so the interval is all for the rows not yet seen."""
        return 1.0 + (u > 0.5)

    problem, tolerances = (
        Problem(second_payment, {"u": stats.uniform()}),
        np.geomspace(1e-5, 1e-4, 7),
    )
    runs = [advise(problem, use=use, atol=atol, seed=1) for atol in tolerances]
    widths = [
        (run.interval[1] - run.estimate) / atol for run, atol in zip(runs, tolerances, strict=True)
    ]
    assert min(widths) > 0.75
    assert max(widths) <= 1
