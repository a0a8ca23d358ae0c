"""A narrow interval is not believed until the tails have been looked at."""

import math
import random

import numpy as np
import pytest
from scipy import stats

from tests.benchmarks import unseen
from tests.benchmarks.budget_problems import corner_peak
from tests.benchmarks.simulations_models import car_park, insurer, pension, volatile_call
from tests.exact import NORMAL, assert_near, codes
from varred_core import (
    Probability,
    Problem,
    ProblemError,
    Quantile,
    Ratio,
    Report,
    Std,
    advise,
    compare,
)

INPUTS = {"z": stats.norm(), "u": stats.uniform()}
CHANCE = 3e-4  # a tenth of the runs of 300 rows meet it
OF_ANY_SIZE = [unseen.surcharge, unseen.random_fine, unseen.lawsuit, unseen.spoilage, unseen.outage]
OF_ONE_SIZE = [build for build in unseen.HALVES["tuning"] if build not in OF_ANY_SIZE]


def covers(target, truth):
    return target["interval"][0] <= truth <= target["interval"][1]


def penalized(z, u):
    return {"calm": 5 + z / 2, "cost": 100 + z + 200 * (u < CHANCE)}


@pytest.mark.parametrize("build", OF_ONE_SIZE, ids=lambda build: build.__name__)
def test_a_penalty_that_no_row_met_is_found_and_covered(build):
    problem, truth = build(CHANCE)
    report = advise(problem, n=300, seed=1)
    assert "unseen-event" in codes(report)
    assert covers(report.targets["value"], truth)
    assert report.evaluations <= 300


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [unseen.storm, unseen.two_rivers, unseen.recall], ids=lambda build: build.__name__
)
def test_a_penalty_that_a_run_meets_about_once_is_covered(build):
    covered, _ = unseen.measure(build, 1, 100, range(40))
    assert stats.binom.cdf(round(40 * covered), 40, 0.9) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("build", OF_ANY_SIZE, ids=lambda build: build.__name__)
def test_a_penalty_whose_size_other_inputs_set_is_covered_or_warned_of(build):
    _, either = unseen.measure(build, 0.3, 100, range(24))
    assert stats.binom.cdf(round(24 * either), 24, 0.92) > 1e-3


@pytest.mark.parametrize(
    ("target", "name", "truth"),
    [
        (["calm", "cost"], "cost", 100 + 200 * CHANCE),
        (Ratio("cost", "calm"), "ratio(cost, calm)", 20 + 40 * CHANCE),
        (Std("cost"), "std(cost)", math.sqrt(1 + 200**2 * CHANCE * (1 - CHANCE))),
    ],
)
def test_it_holds_for_every_kind_of_target(target, name, truth):
    report = advise(Problem(penalized, INPUTS, target=target), n=300, seed=1)
    assert covers(report.targets[name], truth)


def test_it_holds_for_a_rare_difference_between_systems():
    risky, safe = Problem(penalized, INPUTS, target="cost"), Problem(lambda z, u: 2 * z, INPUTS)
    report = compare(risky, safe, n=600, seed=1)
    assert covers(report.targets["cost"], 100 + 200 * CHANCE)


@pytest.mark.parametrize("seed", range(3))
def test_it_holds_for_a_difference_that_is_constant_but_for_rounding(seed):
    bare = Problem(lambda z, u: 100 + z + u + 200 * (u < CHANCE), INPUTS)
    insured = Problem(lambda z, u: 100.05 + z + u, INPUTS)
    report = compare(bare, insured, n=300, seed=seed)
    assert covers(report.targets["value"], 200 * CHANCE - 0.05)
    assert "unseen-event" in codes(report)


def test_rounding_alone_is_no_event():
    first, second = (Problem(lambda z, u, at=at: at + z + u, INPUTS) for at in (100, 100.05))
    report = compare(first, second, n=300, seed=1)
    assert report.interval == pytest.approx([-0.05, -0.05], abs=1e-12)
    assert "unseen-event" not in codes(report)


@pytest.mark.parametrize("seed", range(1, 4))
def test_it_holds_for_a_quantile_that_other_inputs_can_pass_by_themselves(seed):
    def cost(z, u):
        return z + 50 * (u > 0.998)

    report = advise(Problem(cost, INPUTS, target=Quantile("value", 0.9)), n=100, seed=seed)
    assert report.interval[0] <= stats.norm.ppf(0.9 / 0.998) <= report.interval[1]


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_rare_count_is_a_jump_though_it_jumps_again_farther_out(seed):
    report = advise(lambda rng: rng.normal() + 50 * rng.poisson(0.002), n=300, seed=seed)
    assert covers(report.targets["value"], 0.1)


def test_a_design_alone_is_scouted_too():
    report = advise(Problem(penalized, INPUTS, target="cost"), use="sobol", n=300, seed=1)
    assert "unseen-event" in codes(report)
    assert "u" in report.warnings[0]["message"].split(",")[0].split()


def test_a_penalty_on_a_difference_of_inputs_is_found():
    def cost(x):
        return x.sum(axis=1) + 50 * (x[:, 1] - x[:, 2] > -stats.norm.ppf(CHANCE) * math.sqrt(2))

    report = advise(Problem(cost, {"x": stats.norm(np.zeros(4))}), n=500, seed=1)
    assert covers(report.targets["value"], 50 * CHANCE)


def test_a_penalty_is_found_beside_a_larger_smooth_growth():
    def cost(x):
        return np.exp(0.3 * x.sum(axis=1)) - 20 * (x[:, 1] < stats.norm.ppf(CHANCE))

    report = advise(Problem(cost, {"x": stats.norm(np.zeros(5))}), n=100, seed=1)
    assert "unseen-event" in codes(report)


def test_a_long_tail_is_allowed_for_but_is_no_event():
    reports = [advise(Problem(lambda z: np.exp(z), NORMAL), n=200, seed=seed) for seed in range(4)]
    assert not any("unseen-event" in codes(report) for report in reports)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "seed"), [(64, 0), (64, 1), (256, 0)])
def test_a_smooth_peak_in_a_corner_is_no_event(n, seed):
    problem, truth = corner_peak()
    report = advise(problem, n=n, seed=seed)
    assert "unseen-event" not in codes(report)
    assert covers(report.targets["value"], truth)


@pytest.mark.slow
def test_a_tolerance_is_not_met_while_an_event_could_spoil_it():
    report = advise(Problem(penalized, INPUTS, target="cost", cost=1), atol=0.05, seed=1)
    assert report.converged
    assert_near(report, 100 + 200 * CHANCE)


def test_a_model_that_fails_only_where_scouts_go_still_gets_its_answer():
    report = advise(Problem(lambda z: np.sqrt(3.9 - z) ** 2, NORMAL), n=200, seed=1)
    assert_near(report, 3.9)


def test_the_blind_spot_is_the_event_that_would_just_fill_the_interval():
    report = advise(Problem(lambda z: np.sin(z), NORMAL), use="plain", n=1000, seed=1)
    rows = report.convergence["evaluations"][-1]
    assert report.blind_spot["chance"] == pytest.approx(1 - 0.05 ** (1 / rows))
    half_width = np.ptp(report.interval) / 2
    assert report.blind_spot["chance"] * report.blind_spot["size"] == pytest.approx(half_width)
    assert "rarer than 1 in 320" in str(report)
    assert "rarer than 1 in 320" in Report.from_dict(report.to_dict()).to_html()


@pytest.mark.parametrize("aim", [{"above": 0}, {"target": Quantile("value", 0.5)}])
def test_no_outlier_could_matter_to_a_plain_chance_or_quantile(aim):
    assert (
        advise(Problem(lambda z: z, NORMAL, **aim), use="plain", n=500, seed=1).blind_spot is None
    )


def test_a_quantile_that_is_known_more_finely_than_a_row_has_a_blind_spot():
    report = advise(Problem(lambda z: z, NORMAL, target=Quantile("value", 0.9)), n=200, seed=1)
    half_width = np.ptp(report.interval) / 2
    assert report.blind_spot["chance"] * report.blind_spot["size"] == pytest.approx(half_width)


def test_a_threshold_is_not_put_on_another_output_in_each_system():
    first = Problem(lambda z: {"loss": 100 + z, "cost": z}, NORMAL, above=101)
    second = Problem(lambda z: {"cost": z, "loss": 100 + z}, NORMAL, above=101)
    with pytest.raises(ProblemError, match="loss in one system and cost in another"):
        compare(first, second, n=200, seed=1)


@pytest.mark.parametrize("seed", [0, 2, 9])
def test_chances_that_agree_in_the_first_rows_are_still_compared(seed):
    target = Probability("value", above=1)
    first = Problem(lambda z: 1 + z, NORMAL, target=target)
    second = Problem(lambda z: 2 * z, NORMAL, target=target)
    assert_near(compare(first, second, n=300, seed=seed), stats.norm.cdf(0.5) - 0.5)


def test_an_amount_that_was_never_above_zero_has_no_upper_bound():
    report = advise(lambda: max(random.expovariate(1) - 12, 0) * 1e4, n=100, seed=1)
    assert (report.estimate, report.interval) == (0, None)
    assert codes(report) == {"no-events", "constant-output"}


def test_a_constant_output_meets_no_tolerance_by_itself():
    report = advise(lambda rng: 3.5, rtol=0.1, seed=1)
    assert report.converged is False
    assert codes(report) == {"constant-output"}


def test_an_output_that_two_systems_share_is_settled_and_the_other_is_named():
    def system(scale):
        return lambda rng, n: {"cost": scale * rng.exponential(size=n), "days": rng.random(n)}

    report = compare(system(1), system(2), rtol=0.02, seed=1)
    assert report.converged
    assert not report.warnings
    assert report.targets["days"]["estimate"] == 0
    (warning,) = compare(system(1), system(2), rtol=1e-6, n=20, seed=1).warnings[-1:]
    assert "not met for cost:" in warning["message"]


def test_a_shared_output_that_comes_first_does_not_lengthen_the_run():
    def system(scale):
        return lambda rng, n: {"days": rng.poisson(4, n), "cost": scale * rng.random(n)}

    report = compare(system(1), system(2), rtol=0.02, seed=1)
    assert report.converged
    assert report.convergence["evaluations"][-1] < 4 * 2 * 1.96**2 / 12 / 0.01**2  # a plain loop's


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda x: np.exp(x[:, 0]) * (0.1 + 0.2), lambda x: np.exp(x[:, 0]) * 0.3),
        (lambda x: x.sum(axis=1) * (0.1 + 0.2), lambda x: (0.3 * x[:, ::-1]).sum(axis=1)),
    ],
)
def test_rounding_makes_no_system_the_greater(first, second):
    inputs = {"x": stats.norm(np.zeros(5))}
    report = compare(Problem(first, inputs), Problem(second, inputs), n=400, seed=1)
    assert (report.estimate, report.comparison["greater"]) == (0, None)


def test_a_tiny_difference_beyond_rounding_is_still_found():
    report = compare(lambda rng: rng.random() * (1 + 1e-11), lambda rng: rng.random(), n=60, seed=1)
    assert report.comparison["greater"] == "first"
    assert covers(report.targets["value"], 5e-12)


@pytest.mark.parametrize("aim", [{"above": 5.5}, {"target": [Quantile("load", 0.999), "staff"]}])
def test_a_tilt_leaves_no_other_target_worse_than_plain(aim):
    inputs = dict.fromkeys("abc", stats.norm())
    problem = Problem(lambda a, b, c: {"load": a + b, "staff": 100 + c}, inputs, **aim)
    report = advise(problem, n=2000, seed=1)
    staff = report.targets["staff"]
    assert report.effective_sample_size is not None
    assert np.ptp(staff["interval"]) / 2 < 1.96 / math.sqrt(2000)
    assert abs(staff["estimate"] - 100) < 4 * staff["stderr"]
    assert report.evaluations <= 2000


@pytest.mark.slow
@pytest.mark.parametrize("model", [car_park, insurer, pension, volatile_call])
def test_a_misfit_that_needs_hundreds_of_far_draws_at_once_is_no_event(model):
    reports = [advise(model, n=1000, seed=seed) for seed in range(3)]
    assert not any("unseen-event" in codes(report) for report in reports)


def test_a_scout_that_makes_two_seeds_equal_does_not_cost_the_run_its_rows():
    def simulate(rng):
        first, second, third = map(random.Random, rng.integers(1, 2**31, 3).tolist())
        return first.expovariate(1) + second.gauss(0, 1) + third.uniform(0, 2)

    report = advise(simulate, n=1000, use="sobol", seed=1)
    assert report.variance_ratio > 10
    assert abs(report.estimate - 2) < 4 * report.stderr
