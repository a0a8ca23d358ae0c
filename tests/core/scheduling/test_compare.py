import numpy as np
import pytest
from scipy import stats

from tests.exact import MIXTURE_MEAN, assert_near, example, mixture_given, mixture_mean_given
from varred_core import Auxiliary, Problem, ProblemError, compare


@pytest.mark.slow
def test_pairing_two_queues_gains_thirtyfold():
    queue = example("single_server")
    report = compare(queue["simulate"], queue["faster"], n=10_000, use="plain", seed=1)
    assert report.variance_ratio >= 30
    assert report.comparison == {
        "greater": "first",
        "pairing_gain": pytest.approx(report.variance_ratio, rel=0.01),
    }
    assert "The first system is greater" in str(report)


@pytest.mark.slow
def test_pairing_survives_different_numbers_of_draws():
    def balking(service_mean):
        def simulate(rng):
            now, departures, waits = 0.0, [], []
            for _ in range(50):
                now += rng.exponential(1.0)
                departures = [each for each in departures if each > now]
                if len(departures) < 5:
                    start = departures[-1] if departures else now
                    waits.append(start - now)
                    departures.append(start + rng.exponential(service_mean))
            return np.mean(waits)

        return simulate

    assert compare(balking(0.8), balking(0.75), n=10_000, seed=1).variance_ratio >= 20


def test_different_code_is_paired_by_what_it_draws():
    def first(rng):
        return rng.normal() + rng.exponential(2)

    def second(rng):
        delay = rng.exponential(2.1)
        return delay + rng.normal()

    report = compare(first, second, n=4000, use="plain", seed=1)
    assert_near(report, -0.1)
    assert report.comparison["greater"] == "second"
    assert report.variance_ratio == pytest.approx((5 + 5.41) / 0.01, rel=0.15)


def test_one_draw_whose_shape_varies_is_paired_on_a_small_budget():
    def claims():
        return stats.poisson.rvs(stats.gamma.rvs(3))

    def claims_again():
        return stats.poisson.rvs(stats.gamma.rvs(3))

    assert compare(claims, claims_again, n=200, seed=1).estimate == 0


def test_long_runs_stay_paired_past_their_coordinates():
    def total(scale):
        return lambda rng: rng.exponential(scale, 20_000).sum()

    assert compare(total(1), total(1.01), n=400, use="plain", seed=1).variance_ratio > 1e4


@pytest.mark.slow
@pytest.mark.parametrize(
    "use", [None, "plain", "sobol", "antithetic", "control-variates", "stratification"]
)
def test_inputs_are_paired_by_name_under_any_plan(use):
    first = Problem(lambda a, b: a * b, {"a": stats.expon(), "b": stats.uniform()})
    second = Problem(
        lambda b, c, a: a * b + c / 100,
        {"b": stats.uniform(), "c": stats.norm(), "a": stats.expon(0, 1.1)},
    )
    report = compare(first, second, n=20_000, use=use, seed=1)
    assert_near(report, -0.05)
    assert report.variance_ratio > 100
    assert report.evaluations <= 20_000


@pytest.mark.parametrize(
    "use", ["stratification", "conditioning", "post-stratification", "control-variates"]
)
def test_what_both_systems_declare_is_used(use):
    def scaled(factor):
        def simulate(rng, n):
            w = rng.poisson(3, n)
            return {"x": factor * mixture_given(rng, w), "w": w}

        known = Auxiliary(
            "w",
            distribution=stats.poisson(3),
            sample_given=lambda rng, w: factor * mixture_given(rng, w),
            conditional_mean=lambda w: factor * mixture_mean_given(w),
        )
        return Problem(simulate, auxiliary=[known])

    report = compare(scaled(1.5), scaled(1), n=20_000, use=use, seed=1)
    assert report.plan == [use]
    assert_near(report, MIXTURE_MEAN / 2)


def test_equal_means_cannot_be_told_apart():
    report = compare(
        lambda rng: rng.normal(), lambda rng: rng.laplace(), n=4000, use="plain", seed=1
    )
    assert report.comparison["greater"] is None
    assert "Cannot tell" in str(report)


@pytest.mark.parametrize("n", [6, 7, 9, 50])
def test_a_tiny_budget_is_kept(n):
    first, second = (Problem(lambda x, k=k: max(x, k), {"x": stats.norm()}) for k in (0, 1))
    assert compare(first, second, n=n, seed=1).evaluations <= n


def test_the_systems_must_have_the_same_targets():
    with pytest.raises(ProblemError, match="same ones"):
        compare(lambda rng: {"a": 1, "b": 2}, lambda rng: {"a": 1, "c": 2}, n=100)


def test_identical_systems_are_said_to_agree():
    report = compare(lambda rng: rng.normal(), lambda rng: rng.normal(), n=200, seed=1)
    assert ["agreed on all" in note["message"] for note in report.warnings] == [True]
    assert not report.tips or report.tips[0]["code"] != "use-threshold"


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("size", [1, 1000])
def test_systems_that_seldom_differ_may_differ_either_way(order, size):
    def paying(chance):
        return lambda rng: size * (rng.random() < chance)

    report = compare(*[paying(0.3), paying(0.300001)][::order], n=200, seed=1)
    low, high = report.interval
    # No row differed, so each side has the rule of three for at most 100 pairs.
    assert -low == high
    assert 2.9 / 100 < high / size < 3 / 80
    assert ["agreed" in note["message"] for note in report.warnings] == [True]


def test_the_interval_of_a_rare_difference_mirrors_when_the_systems_are_swapped():
    systems = [lambda rng: rng.random() < 0.32, lambda rng: rng.random() < 0.3]
    one, other = (compare(*systems[::order], n=200, seed=1) for order in (1, -1))
    assert one.interval[0] < 0.02 < one.interval[1]
    assert one.interval == pytest.approx([-other.interval[1], -other.interval[0]])
