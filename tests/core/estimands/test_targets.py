"""Quantiles, shortfalls, ratios and spreads, against exact values."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from typer.testing import CliRunner

from tests.exact import NORMAL, assert_calibrated, assert_near, codes
from varred_core import (
    Auxiliary,
    Problem,
    ProblemError,
    Quantile,
    Ratio,
    Report,
    Shortfall,
    Std,
    advise,
    compare,
)
from varred_core.cli.commands import app
from varred_core.estimands.atoms import Atoms
from varred_core.problems.targets import name_of, outputs_of, parsed

PAIR = {"x": stats.expon(scale=np.ones(2))}
TOTAL, COUNT = stats.gamma(2), stats.poisson(6)


def outputs(x):
    return {"total": x.sum(axis=1), "first": x[:, 0]}


def total_beyond(level):
    """E[total | total > its quantile], from the gamma law of one more stage."""
    return 2 * stats.gamma(3).sf(TOTAL.ppf(level)) / (1 - level)


def count_beyond(level):
    counts = np.arange(100)
    q = COUNT.ppf(level)
    return q + COUNT.pmf(counts) @ np.maximum(counts - q, 0) / (1 - level)


EXACT = {
    Quantile("total", 0.8): TOTAL.ppf(0.8),
    Quantile("total", 0.1): TOTAL.ppf(0.1),
    Shortfall("total", 0.8): total_beyond(0.8),
    Shortfall("total", 0.2): (2 - 0.8 * total_beyond(0.2)) / 0.2,
    Ratio("first", "total"): 0.5,
    Std("total"): math.sqrt(2),
}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"n": 200, "use": "plain"}, {"rtol": 0.03, "use": "sobol"}])
@pytest.mark.parametrize(("target", "truth"), EXACT.items(), ids=map(str, EXACT))
def test_intervals_cover_and_are_not_too_wide(target, truth, options):
    reports = [
        advise(Problem(outputs, PAIR, target=target), seed=seed, **options) for seed in range(30)
    ]
    assert_calibrated([r.estimate for r in reports], [r.interval for r in reports], truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "use", [None, "antithetic", "stratification", "control-variates", "rotation,lattice"]
)
def test_all_kinds_at_once_under_any_plan(use):
    report = advise(Problem(outputs, PAIR, target=[*EXACT, "first"]), n=20_000, use=use, seed=1)
    for found, truth in zip(report.targets.values(), [*EXACT.values(), 1], strict=True):
        assert abs(found["estimate"] - truth) < 4 * found["stderr"] < 0.2 * truth
    assert not codes(report) - {"technique-hurt"}


@pytest.mark.parametrize("level", [1 - 1e-3, 1 - 1e-7, 1e-5])
def test_a_far_quantile_gets_a_tilt(level):
    problem = Problem(
        lambda z: z.sum(axis=1) / 2,
        {"z": stats.norm(np.zeros(4))},
        target=[Quantile("value", level), Shortfall("value", level)],
    )
    report = advise(problem, rtol=0.002, seed=1)
    assert report.converged
    assert report.evaluations < 300_000
    assert_near(report, stats.norm.ppf(level))
    shortfall = report.targets[f"shortfall(value, {level:.15g})"]
    exact = math.copysign(
        stats.norm.pdf(stats.norm.ppf(level)) / min(level, 1 - level), level - 0.5
    )
    assert abs(shortfall["estimate"] - exact) < max(
        4 * shortfall["stderr"], np.ptp(shortfall["interval"]) / 2
    )


@pytest.mark.parametrize("step", [1, 0.1])
@pytest.mark.parametrize("level", [0.2, 0.9])
def test_the_quantile_of_a_count_is_one_of_its_values(level, step):
    wanted = [Quantile("value", level), Shortfall("value", 0.9)]
    report = advise(
        Problem(lambda rng, n: step * rng.poisson(6, n), target=wanted), rtol=0.01, seed=1
    )
    assert report.converged
    assert report.interval == [report.estimate] * 2 == [step * COUNT.ppf(level)] * 2
    shortfall = report.targets["shortfall(value, 0.9)"]
    assert abs(shortfall["estimate"] - step * count_beyond(0.9)) < 4 * shortfall["stderr"]


SCALES = {
    "scaled": lambda k: 0.45 * k,
    "far apart": lambda k: 1500 * k + 7,
    "summed in two orders": lambda k: 0.1 * (k // 2) + 0.1 * (k - k // 2),
    "on no lattice": lambda k: k**1.3 / 3,
}


@pytest.mark.parametrize("name", SCALES)
@pytest.mark.parametrize("seed", range(3))
def test_atoms_that_the_pilot_missed(name, seed):
    law, level, counts = stats.geom(0.1), 0.99, np.arange(1, 500)
    values, exact = SCALES[name](counts), SCALES[name](law.ppf(level))
    beyond = exact + law.pmf(counts) @ (values - exact).clip(0) / (1 - level)
    wanted = [Quantile("value", level), Shortfall("value", level)]
    problem = Problem(lambda k: SCALES[name](k), {"k": law}, target=wanted)
    quantile, shortfall = advise(problem, n=2**14, use="sobol", seed=seed).targets.values()
    assert quantile["interval"][0] - 1e-9 <= exact <= quantile["interval"][1] + 1e-9
    assert abs(shortfall["estimate"] - beyond) < np.ptp(shortfall["interval"])
    if name != "on no lattice":
        assert np.isclose(values, quantile["estimate"], rtol=1e-12).any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_the_value_at_risk_of_a_credit_portfolio(seed):
    def loss(rng, n):
        shock = (stats.norm.ppf(0.01) - math.sqrt(0.2) * rng.standard_normal(n)) / math.sqrt(0.8)
        return 0.45 * rng.binomial(200, special.ndtr(shock))

    wanted = [Quantile("value", 0.99), Shortfall("value", 0.99)]
    quantile, shortfall = advise(Problem(loss, target=wanted), n=20_000, seed=seed).targets.values()
    assert quantile["estimate"] == pytest.approx(7.2)
    assert abs(shortfall["estimate"] - 10.0367) < 4 * shortfall["stderr"]


@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.sets(st.integers(2, 40), max_size=8))
def test_the_gaps_of_a_lattice_are_filled(step, origin, others):
    atoms = Atoms.of(origin + step * np.repeat([0, 1, *others], 2))
    found = atoms.between(origin - step / 2, origin + 40.5 * step)
    assert (found - origin) / step == pytest.approx(np.arange(41), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "truth"), [(0.3, 0), (0.9, stats.norm.ppf(0.9))])
def test_an_atom_beside_a_density(level, truth):
    report = advise(
        Problem(lambda z: np.maximum(z, 0), NORMAL, target=Quantile("value", level)),
        n=20_000,
        seed=1,
    )
    assert report.interval[0] <= truth <= report.interval[1] < report.interval[0] + 0.1


@pytest.mark.parametrize("seed", range(3))
def test_an_atom_away_from_a_quantile_does_not_coarsen_it(seed):
    inputs = {"x": stats.expon(np.zeros(4))}
    problem = Problem(lambda x: (x.sum(axis=1) - 6).clip(0), inputs, target=Quantile("value", 0.9))
    report, truth = advise(problem, use="sobol", n=100_000, seed=seed), stats.gamma.ppf(0.9, 4) - 6
    plain_error = math.sqrt(0.9 * 0.1 / 100_000) / stats.gamma.pdf(truth + 6, 4)
    assert abs(report.estimate - truth) < 4 * report.stderr
    assert report.stderr < plain_error / 2


@pytest.mark.parametrize("target", [Quantile("total", 0.999), Shortfall("total", 0.99)])
def test_a_tail_beyond_the_sample_has_no_interval(target):
    report = advise(Problem(outputs, PAIR, target=target), n=200, use="plain", seed=1)
    assert report.interval is None
    assert "beyond what so few rows can show" in report.warnings[0]["message"]


def test_the_shortfall_of_a_loss_that_is_mostly_zero():
    problem = Problem(lambda z: np.maximum(z - 2, 0), NORMAL, target=Shortfall("value", 0.9))
    assert_near(advise(problem, n=20_000, seed=1), (stats.norm.pdf(2) - 2 * stats.norm.sf(2)) / 0.1)


def test_a_far_quantile_has_an_interval_at_a_fixed_budget():
    report = advise(
        Problem(lambda z: z, NORMAL, target=Quantile("value", 1 - 1e-6)), n=20_000, seed=1
    )
    assert_near(report, stats.norm.isf(1e-6))


def test_a_level_that_lies_on_a_step_is_given_up_on():
    die = Problem(lambda x: x, {"x": stats.randint(1, 7)}, target=Quantile("value", 0.5))
    report = advise(die, rtol=0.01, seed=1)
    assert (report.interval, report.converged) == ([3, 4], False)


def test_a_sample_given_that_keeps_only_the_mean_is_not_used():
    def simulate(rng, n):
        return {"y": (k := rng.poisson(3, n)) + rng.normal(size=n), "k": k}

    known = Auxiliary("k", distribution=stats.poisson(3), sample_given=lambda rng, k: k + 0.0)
    assert_near(
        advise(
            Problem(simulate, auxiliary=known, target=Std("y")), n=3000, strategy="tree", seed=1
        ),
        2,
    )


def test_a_denominator_of_zero_has_no_interval():
    problem = Problem(lambda z: {"a": z * z, "b": z}, NORMAL, target=Ratio("a", "b"))
    report = advise(problem, rtol=0.01, use="plain", seed=1)
    assert (report.interval, report.converged) == (None, False)
    assert "mean-near-zero" in codes(report)


@pytest.mark.slow
def test_a_conditional_mean_is_not_taken_for_the_law():
    known = Auxiliary("a", conditional_mean=lambda a: a)
    problem = Problem(
        lambda a, b: a + b,
        {"a": stats.norm(), "b": stats.norm()},
        auxiliary=known,
        target=Quantile("value", 0.9),
    )
    report = advise(problem, n=20_000, seed=1)
    assert_near(report, math.sqrt(2) * stats.norm.ppf(0.9))
    assert "quantile" in report.passed_over["conditioning"]


@pytest.mark.parametrize(("target", "truth"), EXACT.items(), ids=map(str, EXACT))
def test_a_comparison_is_the_difference_of_the_figures(target, truth):
    def larger(x):
        return {"total": 1.1 * x.sum(axis=1), "first": 1.21 * x[:, 0]}

    systems = [Problem(model, PAIR, target=target) for model in (larger, outputs)]
    report = compare(*systems, n=20_000, seed=1)
    assert_near(report, truth / 10)
    assert report.comparison["greater"] == "first"


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    def scaled(x):
        return {name: scale * output for name, output in outputs(x).items()}

    ordinary, extreme = (
        advise(Problem(model, PAIR, target=EXACT), n=40_000, use="sobol", seed=1)
        for model in (outputs, scaled)
    )
    for name, target in ordinary.targets.items():
        unit = 1 if name.startswith("ratio") else scale
        assert extreme.targets[name]["interval"] == pytest.approx(
            np.multiply(target["interval"], unit), rel=1e-6, abs=0
        )


@pytest.mark.slow
def test_a_simulation_on_the_command_line(tmp_path):
    (tmp_path / "p.py").write_text(
        "import random\ndef simulate():\n    return random.expovariate(1)\n"
    )
    flags = (
        "--target",
        "quantile(value, 0.5)",
        "--target",
        "std(value)",
        "-n",
        "10000",
        "--seed",
        "1",
    )
    printed = CliRunner().invoke(app, ["advise", str(tmp_path / "p.py"), *flags, "--json"]).stdout
    report = Report.from_dict(json.loads(printed))
    assert_near(report, math.log(2))
    assert list(report.to_frame().index) == ["quantile(value, 0.5)", "std(value)"]
    assert "--target 'std(value)'" in report.command
    assert "distribution" in report.to_html()


@given(
    st.sampled_from([Quantile, Shortfall]),
    st.sampled_from(["x", "grid[1, 2]"]),
    st.integers(1, 10**6 - 1),
)
def test_a_targets_name_gives_it_back(kind, output, millionths):
    for target in (kind(output, millionths / 1e6), Ratio(output, "y"), Std(output), output):
        assert parsed(name_of(target, outputs_of(target))) == target


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Quantile("x", 99), "between 0 and 1"),
        (lambda: Shortfall(0.99, "x"), "name of an output first"),
        (lambda: parsed("quantil(x, 0.9)"), "Did you mean 'quantile'"),
        (lambda: parsed("quantile(x)"), "is not a target"),
        (lambda: Problem(outputs, PAIR, target=Std("total"), above=1), "do not go with"),
        (lambda: advise(Problem(outputs, PAIR, target=Std("totl")), n=100), "Did you mean 'total'"),
        (
            lambda: compare(
                *(Problem(outputs, PAIR, target=t) for t in (Std("total"), "total")), n=100
            ),
            "same target",
        ),
    ],
)
def test_bad_targets_are_explained(make, words):
    with pytest.raises(ProblemError, match=words):
        make()
