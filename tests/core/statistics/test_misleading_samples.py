"""Samples whose plain reading would be a confident wrong answer."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from tests.benchmarks.coverage import measure
from tests.exact import (
    BRIDGE_MEAN,
    NORMAL,
    UNIFORM,
    assert_calibrated,
    assert_near,
    bridge,
    codes,
    quickest,
    tip_codes,
)
from varred_core import Auxiliary, Problem, advise
from varred_importance import Proposal


def covers(report, truth):
    return report.interval[0] <= truth <= report.interval[1]


@pytest.mark.parametrize(("model", "value"), [(lambda z: z > 6, 0), (lambda z: z < 6, 1)])
def test_no_event_gives_a_bound_near_three_over_n(model, value):
    report = advise(Problem(model, NORMAL), n=10_000, seed=1)
    assert report.estimate == value
    assert 2.9e-4 < report.interval[1] - report.interval[0] < 4.5e-4
    assert codes(report) == {"no-events"}
    assert "use-threshold" in tip_codes(report)


def test_few_events_get_an_exact_interval():
    report = advise(Problem(lambda u: u < 5e-4, UNIFORM), n=10_000, use="plain", seed=1)
    rows = report.convergence["evaluations"][-1]
    exact = stats.binomtest(round(report.estimate * rows), rows).proportion_ci()
    assert "few-events" in codes(report)
    assert report.interval == pytest.approx(list(exact))


def test_an_adjusted_chance_keeps_its_interval_within_zero_and_one():
    def model(z):
        return {"x": z > 2.5, "y": z}

    cheap = Auxiliary("y", sample=lambda rng, n: rng.normal(size=n))
    problem = Problem(model, NORMAL, auxiliary=[cheap])
    reports = [advise(problem, use="two-level:cost=0.1", n=200, seed=seed) for seed in range(40)]
    assert all(0 <= report.interval[0] < report.interval[1] <= 1 for report in reports)


@pytest.mark.slow
def test_an_event_that_never_comes_is_given_up_on():
    report = advise(Problem(lambda z: z > 9, NORMAL), rtol=0.1, seed=1)
    assert {"no-events", "not-converged"} <= codes(report)


def test_thin_proposal_tails_are_right_or_flagged():
    problem = Problem(lambda z: z, NORMAL, above=3, hints=[Proposal({"z": stats.norm(3, 0.2)})])
    for seed in range(10):
        report = advise(problem, use="importance-sampling", n=100_000, rtol=0.02, seed=seed)
        assert "weights-degenerate" in codes(report)
        assert report.converged is False


@pytest.fixture
def little_patience(monkeypatch):
    monkeypatch.setattr("varred_core.probing.facts.Facts.patience", 2**17)


@pytest.mark.slow
@pytest.mark.usefixtures("little_patience")
@pytest.mark.parametrize("options", [{"rtol": 0.05}, {"n": 20_000}, {"rtol": 0.05, "use": "plain"}])
@pytest.mark.parametrize("law", [stats.pareto(1.5), stats.cauchy()], ids=["pareto", "cauchy"])
def test_infinite_variance_is_never_passed_in_silence(law, options):
    for seed in range(3):
        report = advise(Problem(lambda x: x, {"x": law}), seed=seed, **options)
        assert "heavy-tail" in codes(report)
        assert not report.converged


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("use", [None, "lattice", "sobol"])
def test_a_far_cap_on_a_trend_that_a_design_integrates_exactly(use, seed):
    total = stats.irwinhall(15)
    problem = Problem(lambda u: np.minimum(u.sum(axis=1), 11.5), {"u": stats.uniform(np.zeros(15))})
    report = advise(problem, rtol=1e-6, n=2**19, use=use, seed=seed)
    assert_near(report, 7.5 - integrate.quad(total.sf, 11.5, 15)[0])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"n": 200, "use": "sobol"}, {"rtol": 0.1}])
def test_a_very_skewed_target_is_right_or_flagged(options):
    reports = [
        advise(Problem(lambda z: np.exp(2 * z), NORMAL), seed=seed, **options) for seed in range(60)
    ]
    silent_misses = sum(
        "heavy-tail" not in codes(each) and not covers(each, math.e**2) for each in reports
    )
    assert silent_misses <= stats.binom.ppf(0.999, 60, 0.05)


def test_a_bounded_corner_is_covered_with_few_warnings():
    corner = measure("corner", "n=4096", range(40), use="sobol")
    assert not corner.calibration.is_too_narrow
    assert corner.warned <= 0.2


def test_strata_that_cancel_all_but_a_hidden_jump_do_not_stop_at_once():
    cell = measure("ramp and step", "tight", range(40), use="stratification")
    assert not cell.calibration.is_too_narrow


def test_a_run_that_is_short_of_evaluations_can_stop_within_128():
    report = advise(Problem(lambda u: 1 + u, UNIFORM), rtol=0.1, n=1000, seed=1)
    assert report.converged
    assert 64 <= report.evaluations <= 128


def test_a_weighted_probability_stays_within_zero_and_one():
    likely = Problem(lambda z: z, NORMAL, above=-2, hints=[Proposal({"z": stats.norm(1)})])
    reports = [advise(likely, use="importance-sampling", n=400, seed=seed) for seed in range(10)]
    assert max(report.estimate + 2 * report.stderr for report in reports) > 1
    assert max(report.interval[1] for report in reports) == 1


@pytest.mark.slow
def test_a_stratum_with_a_rare_event_is_not_starved():
    problem = Problem(
        lambda kind, u: np.where(kind == 1, 500.0 * (u < 1 / 500), u),
        {"kind": stats.bernoulli(0.5), "u": stats.uniform()},
        auxiliary=[Auxiliary("kind")],
    )
    reports = [
        advise(problem, use="stratification:allocation=neyman", n=20_000, seed=s)
        for s in range(100)
    ]
    assert sum(covers(each, 0.75) for each in reports) >= stats.binom.ppf(0.001, 100, 0.95)
    # Seeing no spread there, the floor still gives it a quarter as many rows as the other one.
    counts = np.array([[row[2] for row in each.exhibits[0]["rows"]] for each in reports])
    assert (counts[:, 1] > 0.24 * counts[:, 0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("use", ["sobol", "lattice", "stratification:bins=10", "latin-hypercube"])
@pytest.mark.parametrize("level", [0.3, 0.25, 0.25001])
def test_replicates_that_agree_still_give_an_honest_interval(use, level):
    reports = [
        advise(Problem(lambda u: u < level, UNIFORM), use=use, n=5000, seed=s) for s in range(40)
    ]
    assert all(each.interval[1] - each.interval[0] > 1e-4 for each in reports)
    assert sum(covers(each, level) for each in reports) >= stats.binom.ppf(0.001, 40, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "law", "mean", "use", "rtol"),
    [
        (lambda x: np.cos(x / 2), stats.expon(), 0.8, "lattice", 1e-4),
        (lambda x: 2 + np.sin(x + 1), stats.norm(), 2 + math.sin(1) / math.e**0.5, "lattice", 3e-5),
        (lambda x: x**0.5, stats.expon(), math.gamma(1.5), "lattice,control-variates", 1e-4),
    ],
)
def test_replicates_that_one_far_row_decides_cover(model, law, mean, use, rtol):
    problem = Problem(model, {"x": law})
    reports = [advise(problem, use=use, rtol=rtol, seed=seed) for seed in range(80)]
    assert sum(covers(each, mean) for each in reports) >= stats.binom.ppf(0.001, 80, 0.95)


@pytest.mark.parametrize("power", [1, 3])
def test_a_mean_of_zero_stops_a_relative_tolerance(power):
    report = advise(Problem(lambda z: z**power, NORMAL), rtol=0.01, seed=1)
    assert "mean-near-zero" in codes(report)
    assert "use-atol" in tip_codes(report)
    assert report.converged is False
    assert advise(Problem(lambda z: z**power, NORMAL), rtol=0.01, atol=0.01, seed=1).converged


@pytest.mark.slow
@pytest.mark.parametrize("use", [None, "plain", "control-variates", "stratification"])
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_extreme_magnitudes_keep_their_relative_precision(shift, scale, use):
    report = advise(
        Problem(lambda t: shift + scale * quickest(t), bridge().inputs), n=20_000, use=use, seed=1
    )
    ordinary = advise(bridge(), n=20_000, use=report.plan, seed=1)
    assert_near(report, shift + scale * BRIDGE_MEAN)
    assert 1 / 3 < report.stderr / scale / ordinary.stderr < 3
    assert not report.warnings


@pytest.mark.parametrize(
    "problem", [Problem(lambda u: 0 * u + 4.2, UNIFORM), Problem(lambda rng: 4.2)]
)
def test_a_constant_model_gives_the_constant(problem):
    report = advise(problem, seed=1)
    assert report.estimate == pytest.approx(4.2, rel=1e-15)
    assert codes(report) == {"constant-output"}


def test_a_constant_one_may_be_a_constant_or_a_sure_event():
    report = advise(Problem(lambda u: np.ones(len(u)), UNIFORM), n=1000, seed=1)
    assert (report.estimate, codes(report)) == (1, {"constant-output", "no-events"})


def test_constant_and_repeated_controls_are_harmless():
    def model(u):
        return {"x": np.exp(u), "one": np.ones(len(u)), "a": u, "b": u}

    controls = [Auxiliary("one", mean=1), Auxiliary("a", mean=0.5), Auxiliary("b", mean=0.5)]
    report = advise(Problem(model, UNIFORM, auxiliary=controls), strategy="tree", n=20_000, seed=1)
    assert_near(report, math.e - 1)
    assert report.variance_ratio == pytest.approx(61.4, rel=0.1)


@pytest.mark.slow
def test_fifty_controls_at_n_200_cover():
    problem = Problem(
        lambda x: np.exp(x[:, :5].mean(axis=1)),
        {"x": stats.norm(np.zeros(50))},
        auxiliary=[Auxiliary(f"x[{i}]") for i in range(50)],
    )
    reports = [advise(problem, use="control-variates", n=200, seed=seed) for seed in range(40)]
    estimates, intervals = zip(*((r.estimate, r.interval) for r in reports), strict=True)
    assert_calibrated(estimates, intervals, math.exp(0.1))


@pytest.mark.parametrize(
    "use", ["sobol", "lattice", "antithetic", "latin-hypercube", "stratification"]
)
def test_no_uniform_is_zero_or_one(use):
    problem = Problem(lambda u: np.log(u) + np.log1p(-u) + stats.norm.ppf(u), UNIFORM)
    assert_near(advise(problem, use=use, n=100_000, seed=1), -2)


@pytest.mark.parametrize(
    "use", [None, "antithetic", "stratification:bins=4", "sobol", "control-variates"]
)
@pytest.mark.parametrize("n", [1, 2, 7, 31, 101, 201, 999])
def test_n_is_never_exceeded(n, use):
    rows = []

    def counted(t):
        rows.append(len(np.atleast_2d(t)))
        return quickest(t)

    report = advise(
        Problem(counted, bridge().inputs, auxiliary=[Auxiliary("t")]), n=n, use=use, seed=1
    )
    assert sum(rows) == report.evaluations <= n
    assert (report.interval is None) == (n == 1)
    if n < 30 or use == "stratification:bins=4":
        assert "small-sample" in codes(report)


def test_an_unreachable_tolerance_says_what_it_would_take():
    report = advise(bridge(), rtol=1e-4, n=10_000, use="plain", seed=1)
    assert report.converged is False
    needed = float(report.warnings[0]["message"].split("about ")[1].split()[0])
    assert needed == pytest.approx(1.96**2 * 0.15758 / (1e-4 * BRIDGE_MEAN) ** 2, rel=0.15)


def test_a_tolerance_below_rounding_is_given_up_on():
    assert "not-converged" in codes(advise(bridge(), rtol=1e-18, seed=1))


def test_a_bounded_function_on_a_corner_is_not_called_unreliable():
    corner = Problem(
        lambda u: np.exp(5 * u.sum(axis=1)) * (u < 0.5).all(axis=1), {"u": stats.uniform([0] * 4)}
    )
    for seed in range(8):
        report = advise(corner, n=4096, use="cross-entropy,sobol", seed=seed)
        assert not codes(report) & {"heavy-tail", "weights-degenerate"}
        assert abs(report.estimate - (math.expm1(2.5) / 5) ** 4) < 4 * report.stderr


def test_a_short_interval_that_is_in_doubt_is_not_said_to_be_too_wide():
    problem = Problem(lambda x: x, {"x": stats.pareto(1.3)})
    report = advise(problem, rtol=0.05, use="cross-entropy", n=100_000, seed=1)
    messages = {warning["code"]: warning["message"] for warning in report.warnings}
    assert "heavy-tail" in messages
    assert "short enough" in messages["not-converged"]


def test_replicates_that_agree_on_a_rare_fine_have_not_measured_it():
    """Nearly every half of a replicate meets it just once."""
    chance = 1.005 / 2**13
    problem = Problem(lambda u: u + 1e6 * (u < chance), {"u": stats.uniform()})
    low, high = advise(problem, use="sobol", n=2**18 + 2**12, seed=0).interval
    assert low <= 0.5 + 1e6 * chance <= high
