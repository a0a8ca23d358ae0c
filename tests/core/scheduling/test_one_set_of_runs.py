"""One learnt model of an output serves all its targets, and a short run is one net."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.exact import NORMAL, codes
from varred_core import Points, Probability, Problem, ProblemError, Quantile, Shortfall, Std, advise
from varred_core.problems.targets import name_of, parsed
from varred_surrogate.chaos import fit_chaos

FOUR = {"z": stats.norm(np.zeros(4))}
LAW = stats.lognorm(0.3)
LIMIT = 1.6
EXACT = {
    Quantile("value", 0.95): LAW.ppf(0.95),
    "value": LAW.mean(),
    Probability("value", above=LIMIT): LAW.sf(LIMIT),
    Shortfall("value", 0.95): LAW.mean() * stats.norm.cdf(0.3 - stats.norm.ppf(0.95)) / 0.05,
    Std("value"): LAW.std(),
}


def growth(z):
    return np.exp(0.15 * z.sum(axis=1))


def figures(report, targets):
    return [report.targets[name_of(target, ("value",))] for target in targets]


@pytest.mark.parametrize("first", range(3))
def test_every_target_gains_whichever_is_first(first):
    targets = [*itertools.islice(itertools.cycle(EXACT), first, first + len(EXACT))]
    problem = Problem(growth, FOUR, target=targets)
    report, plain = (advise(problem, n=200, seed=1, use=use) for use in (None, "plain"))
    assert "surrogate" in report.plan
    assert "unseen-event" not in codes(report)
    for ours, theirs, exact in zip(
        figures(report, EXACT), figures(plain, EXACT), EXACT.values(), strict=True
    ):
        assert abs(ours["estimate"] - exact) < 4 * ours["stderr"]
        assert np.ptp(ours["interval"]) < np.ptp(theirs["interval"] or [0, np.inf]) / 2


def test_a_threshold_gains_by_a_model_of_its_output():
    report = advise(Problem(growth, FOUR, above=LIMIT), n=200, seed=1)
    assert abs(report.estimate - LAW.sf(LIMIT)) < 4 * report.stderr
    assert report.variance_ratio > 20


def test_where_nothing_can_be_fitted_nothing_is_lost():
    problem = Problem(
        lambda u: 1e9 * u % 1, {"u": stats.uniform()}, target=[Quantile("value", 0.8), "value"]
    )
    ours, plain = (advise(problem, n=400, seed=1, use=use) for use in (None, "plain"))
    assert ours.interval[0] < 0.8 < ours.interval[1]
    assert np.ptp(ours.interval) < 1.5 * np.ptp(plain.interval)


def test_a_probability_stands_beside_other_targets_and_may_be_rare():
    targets = [Probability("value", below=-4.5), Probability("value", above=1), "value"]
    report = advise(Problem(lambda z: z, NORMAL, target=targets), n=4000, seed=1)
    rare, common, _ = report.targets.values()
    assert list(report.targets)[:2] == ["probability(value < -4.5)", "probability(value > 1)"]
    assert abs(rare["estimate"] - stats.norm.cdf(-4.5)) < 4 * rare["stderr"] < rare["estimate"]
    assert abs(common["estimate"] - stats.norm.sf(1)) < 4 * common["stderr"]


def test_a_probability_that_no_row_meets_gets_a_bound():
    problem = Problem(
        lambda u: u, {"u": stats.uniform()}, target=["value", Probability("value", above=2)]
    )
    report = advise(problem, n=100, seed=1)
    low, high = report.targets["probability(value > 2)"]["interval"]
    assert low == 0 < high < 0.1
    assert "constant-output" not in codes(report)


@pytest.mark.parametrize(
    "given", [{}, {"above": 1, "below": 0}, {"above": math.nan}, {"below": "3"}, {"above": True}]
)
def test_a_probability_needs_one_finite_threshold(given):
    with pytest.raises(ProblemError, match="Probability"):
        Probability("y", **given)


@settings(derandomize=True, max_examples=50)
@given(st.floats(-1e9, 1e9).map(lambda x: float(f"{x:.15g}")), st.sampled_from(["above", "below"]))
def test_a_probabilitys_name_reads_back(threshold, side):
    target = Probability("y[2]", **{side: threshold})
    assert parsed(name_of(target, ("y[2]",))) == target


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 2**32), st.lists(st.booleans(), min_size=3, max_size=6))
def test_the_chaos_recovers_a_sparse_polynomial_and_its_mean(seed, flat):
    rng, flat = np.random.default_rng(seed), np.array(flat)

    def polynomial(points):
        x = np.where(flat, (2 * points.uniforms - 1) * math.sqrt(3), points.normals)
        return (5 + x[:, 0] + 2 * x[:, 1] ** 2 + x[:, 0] * x[:, 2] ** 2)[:, None]

    training, others = (Points.random(rng, 120, len(flat)) for _ in range(2))
    chaos = fit_chaos(training, polynomial(training), flat)
    assert chaos.mean == pytest.approx([7])
    assert chaos(others) == pytest.approx(polynomial(others))


@pytest.mark.parametrize("n", [60, 200, 700])
def test_a_short_run_is_the_start_of_one_net(n, tmp_path):
    advise(
        Problem(lambda u: 1e9 * u % 1, {"u": stats.uniform()}),
        n=n,
        seed=1,
        rows=tmp_path / "runs.csv",
    )
    u = np.genfromtxt(tmp_path / "runs.csv", delimiter=",", names=True)["u"]
    cells = 2 ** math.ceil(math.log2(len(u)))
    assert len(np.unique(np.floor(u * cells))) == len(u) > n / 2


@pytest.mark.slow
def test_a_quantile_and_a_probability_cover_across_a_jump():
    inputs = {"z": stats.norm(), "u": stats.uniform()}
    quantile = 1.5
    level = 0.8 * stats.norm.cdf(quantile) + 0.2 * stats.norm.cdf(quantile - 1)
    targets = [Quantile("value", level), Probability("value", above=quantile)]
    problem = Problem(lambda z, u: z + (u < 0.2), inputs, target=targets)
    runs = [advise(problem, n=200, seed=seed) for seed in range(24)]
    for at, exact in enumerate([quantile, 1 - level]):
        low, high = np.transpose([list(run.targets.values())[at]["interval"] for run in runs])
        assert np.sum((low <= exact) & (exact <= high)) >= stats.binom.ppf(0.001, len(runs), 0.95)
