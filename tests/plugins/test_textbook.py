"""Each technique against closed forms: the mean, and the variance per evaluation."""

import math

import numpy as np
import pytest
from scipy import stats

from tests.exact import (
    BRIDGE_MEAN,
    MIXTURE_MEAN,
    QUEUE_MEAN,
    UNIFORM,
    assert_near,
    bridge,
    codes,
    example,
    mixture,
    mixture_given,
    mixture_mean_given,
    variance_per_evaluation,
)
from varred_core import Auxiliary, Problem, advise

PHI_OF_ONE = 0.841344746
STAGES = (1 - 1 / math.e) ** 3
LAST = 24 / (101 * 102 * 103 * 104)
W = stats.poisson(3)


def of(name, variable="problem"):
    return example(name)[variable]


def darts(control, mean):
    dart = of("quarter_circle")
    return Problem(dart.model, dart.inputs, target="hit", auxiliary=[Auxiliary(control, mean=mean)])


GRID = bridge(auxiliary=[Auxiliary("t")])
STRATIFIED = mixture(distribution=W, sample_given=mixture_given)
CONDITIONED = mixture(conditional_mean=mixture_mean_given, mean=3)
GIVEN_X = Problem(
    lambda x, y: x**2 + y**2 <= 1,
    {"x": stats.uniform(), "y": stats.uniform()},
    auxiliary=[Auxiliary("x", conditional_mean=lambda x: np.sqrt(1 - x**2))],
)

ROWS = {
    "bridge": (bridge(), "plain", BRIDGE_MEAN, 0.15758),
    "bridge, pairs": (bridge(), "antithetic", BRIDGE_MEAN, 0.036458),
    "bridge, control": (of("bridge_control"), "control-variates", BRIDGE_MEAN, 0.037557),
    "bridge, grid": (GRID, "stratification:bins=4:allocation=proportional", BRIDGE_MEAN, 0.014952),
    "bridge, Neyman": (GRID, "stratification:bins=4:allocation=neyman", BRIDGE_MEAN, 0.013813),
    "mixture": (CONDITIONED, "plain", MIXTURE_MEAN, 0.0251312),
    "mixture, control": (mixture(mean=3), "control-variates", MIXTURE_MEAN, 0.0239073),
    "mixture, post": (mixture(distribution=W), "post-stratification", MIXTURE_MEAN, 0.0186496),
    "mixture, strata": (
        STRATIFIED,
        "stratification:allocation=proportional",
        MIXTURE_MEAN,
        0.0186496,
    ),
    "mixture, Neyman": (STRATIFIED, "stratification:allocation=neyman", MIXTURE_MEAN, 0.0145951),
    "mixture, default strata": (STRATIFIED, "stratification", MIXTURE_MEAN, 0.0145951),
    "mixture, given": (CONDITIONED, "conditioning", MIXTURE_MEAN, 0.0064816),
    "mixture, both": (CONDITIONED, "conditioning,control-variates", MIXTURE_MEAN, 0.0052577),
    "circle": (of("quarter_circle"), "plain", math.pi / 4, 0.168548),
    "circle, inner": (darts("inner", 0.5), "control-variates", math.pi / 4, 0.7268 * 0.168548),
    "circle, outer": (
        darts("outer", (2 - 2**0.5) ** 2 / 2),
        "control-variates",
        math.pi / 4,
        0.2420 * 0.168548,
    ),
    "circle, given": (GIVEN_X, "conditioning", math.pi / 4, 0.049816),
    "circle, given, pairs": (GIVEN_X, "conditioning,antithetic", math.pi / 4, 0.013716),
    "height": (of("quarter_circle", "height"), "plain", math.pi / 4, 0.049816),
    "height, pairs": (of("quarter_circle", "height"), "antithetic", math.pi / 4, 0.013716),
    "phi": (of("normal_cdf"), "plain", PHI_OF_ONE, 0.133484),
    "phi, proposal": (of("normal_cdf"), "importance-sampling", PHI_OF_ONE, 0.0099906),
    "phi, integral": (of("normal_cdf", "integral"), "plain", PHI_OF_ONE, 0.0023445),
    "phi, pairs": (of("normal_cdf", "integral"), "antithetic", PHI_OF_ONE, 1.7984e-4),
    "phi, both": (
        of("normal_cdf", "integral"),
        "antithetic,control-variates",
        PHI_OF_ONE,
        2.226e-8,
    ),
    "sum": (of("random_sum"), "plain", 0.854940343, 0.124017),
    "sum, given": (of("random_sum"), "conditioning", 0.854940343, 0.0038293),
    "stages": (of("three_stages"), "plain", STAGES, 0.188784),
    "stages, first": (of("three_stages"), "conditioning:on=1", STAGES, 0.046518),
    "stages, second": (of("three_stages"), "conditioning:on=2", STAGES, 0.095864),
    "stages, third": (of("three_stages"), "conditioning:on=3", STAGES, 0.121520),
    "stages, equal mix": (of("three_stages"), "conditioning:weights=1/1/1", STAGES, 0.053393),
    "stages, best mix": (of("three_stages"), "conditioning", STAGES, 0.037553),
    "bowl": (of("tolerance"), "plain", 1 / 12, 1 / 180),
    "bowl, pairs": (of("tolerance"), "antithetic", 1 / 12, 1 / 90),
}


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "use", "mean", "variance"), ROWS.values(), ids=ROWS)
def test_the_mean_and_the_variance_are_the_exact_ones(problem, use, mean, variance):
    report = advise(problem, use=use, n=200_000, seed=1)
    assert report.plan == [each.partition(":")[0] for each in use.split(",")]
    assert_near(report, mean)
    assert variance_per_evaluation(report) == pytest.approx(variance, rel=0.1)
    assert codes(report) <= {"technique-hurt"}


@pytest.mark.slow
def test_conditioning_on_the_weakest_part_has_the_exact_variance():
    # The rows have a kurtosis near 10,000, so the variance needs this many to settle.
    report = advise(of("first_to_fail"), use="conditioning", n=20_000_000, seed=1)
    assert_near(report, LAST)
    assert variance_per_evaluation(report) == pytest.approx(2.7934e-12, rel=0.1)
    assert report.variance_ratio == pytest.approx(2.1748e-7 / 2.7934e-12, rel=0.1)


def test_the_fitted_coefficient_is_shown():
    report = advise(of("bridge_control"), use="control-variates", n=200_000, seed=1)
    assert report.exhibits[0]["rows"] == [["upper", pytest.approx(0.8486, abs=0.005)]]
    assert "0.84" in str(report) or "0.85" in str(report)


def test_the_mixing_weights_are_the_best_ones():
    report = advise(of("three_stages"), use="conditioning", n=200_000, seed=1)
    weights = [weight for _, weight in report.exhibits[0]["rows"]]
    assert weights == pytest.approx([0.721, 0.286, -0.007], abs=0.05)


def test_plain_sampling_takes_about_513_000_evaluations_for_phi():
    report = advise(of("normal_cdf"), use="plain", atol=1e-3, seed=1)
    assert report.evaluations == pytest.approx(513_000, rel=0.1)


def test_pairs_on_a_symmetric_function_are_reported_to_hurt():
    report = advise(of("tolerance"), use="antithetic", n=50_000, seed=1)
    assert report.variance_ratio == pytest.approx(0.5, rel=0.1)
    assert "technique-hurt" in codes(report)
    assert "antithetic" not in advise(of("tolerance"), n=50_000, seed=1).plan


def test_pairs_on_a_linear_function_leave_no_variance():
    report = advise(Problem(lambda u: 3 * u, UNIFORM), use="antithetic", n=1000, seed=1)
    assert report.stderr < 1e-15
    assert report.interval[0] < 1.5 < report.interval[1]


def test_the_bridge_conditioned_on_three_links():
    def mean_given(t1, t2, t3):
        # min(a + T4, b + T5) exceeds x with the product of two chances, each linear in x.
        a, b = np.minimum(t1, t2 + t3), np.minimum(t2, t1 + t3)
        knots = np.sort([0 * a, a, b, a + 1, b + 2], axis=0)
        nodes = (
            knots[:-1]
            + np.diff(knots, axis=0) * (1 + np.array([-1, 1])[:, None, None] / 3**0.5) / 2
        )
        survival = np.clip(a + 1 - nodes, 0, 1) * np.clip((b + 2 - nodes) / 2, 0, 1)
        return (survival.mean(axis=0) * np.diff(knots, axis=0)).sum(axis=0)

    problem = bridge(auxiliary=[Auxiliary(("t[0]", "t[1]", "t[2]"), conditional_mean=mean_given)])
    for use in ("conditioning", "conditioning,stratification", "conditioning,sobol"):
        report = advise(problem, use=use, n=50_000, seed=1)
        assert_near(report, BRIDGE_MEAN)
        assert report.variance_ratio > 2
        assert not report.warnings


def test_the_outer_routes_are_a_far_stronger_control():
    def routes(t):
        return {
            "quickest": bridge().model(t),
            "outer": np.minimum(t[:, 0] + t[:, 3], t[:, 1] + t[:, 4]),
        }

    problem = Problem(routes, bridge().inputs, auxiliary=[Auxiliary("outer", mean=15 / 16)])
    report = advise(problem, strategy="tree", n=100_000, seed=1)
    assert_near(report, BRIDGE_MEAN)
    assert variance_per_evaluation(report) < 0.037557 / 10


def test_the_queue_with_its_classic_controls():
    def simulate(rng, n):
        services, gaps = rng.exponential(0.8, (n, 50)), rng.exponential(1.0, (n, 50))
        walk = np.cumsum(services - gaps, axis=1)
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)
        return {"wait": waits.mean(axis=1), "work": services.sum(axis=1), "span": gaps.sum(axis=1)}

    problem = Problem(simulate, auxiliary=[Auxiliary(("work", "span"), mean=(40, 50))])
    report = advise(problem, strategy="tree", n=50_000, seed=1)
    assert_near(report, QUEUE_MEAN)
    assert report.variance_ratio > 2


@pytest.mark.parametrize("cost", [0.01, 0.1])
def test_two_levels_reach_the_least_variance_for_their_cost(cost):
    def simulate(rng, n):
        cheap = rng.normal(1, 1, n)
        return {"x": cheap + rng.normal(0, 0.1, n), "y": cheap}

    cheap = Auxiliary("y", sample=lambda rng, n: rng.normal(1, 1, n))
    report = advise(
        Problem(simulate, auxiliary=[cheap]), use=f"two-level:cost={cost}", n=50_000, seed=1
    )
    draws = int(report.exhibits[0]["text"].split()[0])
    assert draws == pytest.approx(10 / math.sqrt(cost), rel=0.15)
    assert_near(report, 1)
    least = (math.sqrt(cost) + 0.1) ** 2
    # Fitting the coefficient, and using the model's own Y as well, does a little better still.
    assert 0.9 * least < variance_per_evaluation(report) * (1 + draws * cost) < 1.1 * least
