"""A later target that is a rare event gets a run of its own, or a warning."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.exact import codes
from varred_core import Probability, Problem, Quantile, Shortfall, advise
from varred_core.statistics.tails import rough_chance

LOADS = {"x": stats.norm(np.zeros(4))}
PUMP, PLANT = Probability("pump", above=4), Probability("plant", above=4)
PLANT_HOLDS = stats.norm.cdf(4.3) * stats.norm.cdf(4)
EXACT = {
    "pump": 0.0,
    "probability(pump > 4)": stats.norm.sf(4),
    "probability(pump < -4)": stats.norm.sf(4),
    "probability(plant > 4)": 1 - PLANT_HOLDS,
    "quantile(pump, 0.9999)": stats.norm.isf(1e-4),
    "shortfall(pump, 0.9999)": stats.norm.pdf(stats.norm.isf(1e-4)) / 1e-4,
}


def plant(x):
    """It fails with the pump now and then, but mostly by a part that has nothing to do with it."""
    worst = np.maximum(x[:, 0] - 0.3, x[:, 1])
    loss = 50.0 * (worst > 4)
    others = {"fee and loss": 1 + loss, "cost": 10 + x[:, 2] + 1e4 * loss}
    return {"pump": x[:, 0], "plant": worst, "loss": loss} | others


def asking(*targets, **options):
    return Problem(plant, LOADS, target=list(targets), **options)


def assert_all_near(report):
    for name, found in report.targets.items():
        assert abs(found["estimate"] - EXACT[name]) < 4 * found["stderr"] + 1e-12, name


def relative_width(report, name):
    low, high = report.targets[name]["interval"]
    return (high - low) / 2 / EXACT[name]


@pytest.mark.parametrize("goal", [{"n": 2000}, {"rtol": 0.05}])
def test_a_system_is_not_judged_by_the_failures_of_one_part(goal):
    report = advise(asking(PUMP, PLANT), seed=0, **goal)
    assert_all_near(report)
    assert relative_width(report, "probability(plant > 4)") < 0.1
    assert report.reason.endswith(": probability(plant > 4).")
    assert report.evaluations <= goal.get("n", np.inf)
    assert not report.warnings


def test_the_targets_keep_their_order_and_one_event_gets_one_run():
    targets = "pump", Shortfall("pump", 0.9999), PLANT, Quantile("pump", 0.9999)
    report = advise(asking(*targets), n=3000, seed=0)
    assert [name.split("(")[0] for name in report.targets] == [
        "pump",
        "shortfall",
        "probability",
        "quantile",
    ]
    assert "shortfall(pump, 0.9999) with quantile(pump, 0.9999)" in report.reason
    assert_all_near(report)


def test_a_likely_event_stays_with_the_first_target():
    report = advise(asking("pump", Probability("plant", above=2)), n=1200, seed=0)
    assert "Run apart" not in report.reason


@pytest.mark.parametrize(
    ("later", "options"),
    [
        (PLANT, {"n": 700}),
        (PLANT, {"n": 2000, "use": "design-point"}),
        ("loss", {"n": 2000}),
        ("fee and loss", {"n": 2000}),
        ("cost", {"n": 3000}),
    ],
)
def test_what_only_another_target_s_tilt_has_seen_is_warned_of(later, options):
    assert "tilted-for-another" in codes(advise(asking(PUMP, later), seed=0, **options))


@pytest.mark.parametrize("later", ["plant", Probability("pump", above=4.2)])
def test_a_tilt_vouches_for_its_own_tail_and_a_mean_needs_none(later):
    report = advise(asking(PUMP, later), n=700, seed=0)
    assert not codes(report) & {"tilted-for-another", "unseen-event"}


def test_a_tilt_another_way_leaves_even_a_likelier_event_to_its_own_run():
    report = advise(asking(PUMP, Probability("plant", above=2.5)), n=2000, seed=0)
    exact = 1 - stats.norm.cdf(2.8) * stats.norm.cdf(2.5)
    found = report.targets["probability(plant > 2.5)"]
    assert abs(found["estimate"] - exact) < 4 * found["stderr"] < exact / 5


@pytest.mark.parametrize("fine", [1e6, 1e4, -1e6])
def test_plain_rows_allow_for_a_fine_that_only_the_tilted_ones_meet(fine):
    def costs(x):
        return {"pump": x[:, 0], "cost": 100 + x[:, 1] + fine * (x[:, 0] > 4)}

    report = advise(Problem(costs, LOADS, target=[PUMP, "cost"]), n=3000, seed=0)
    (low, high), due = report.targets["cost"]["interval"], fine * stats.norm.sf(4)
    assert low <= 100 + due <= high < low + 2 * abs(due)
    assert "unseen-event" in codes(report)


def test_one_run_that_falls_short_is_named():
    report = advise(asking("plant", PLANT), rtol=0.002, n=1500, seed=0)
    (unmet,) = (note for note in report.warnings if "probability" in note["message"])
    assert (unmet["code"], report.converged) == ("not-converged", False)


def test_each_run_reports_the_failures_that_turned_its_search_away():
    def solver(x):
        return plant(np.where(x[:, 1:2] > 4.3, np.nan, x))

    report = advise(Problem(solver, LOADS, target=[PUMP, PLANT], on_failure=0), n=3000, seed=0)
    first, later = (note["message"] for note in report.warnings if note["code"] == "runs-failed")
    assert first.startswith(f"probability(pump > 4): {report.failures['count']:,} of")
    assert later.startswith("probability(plant > 4): ")
    assert "Only pilots met them" in later


def test_failures_among_tilted_rows_are_told_as_such():
    def solver(a, b):
        return np.where(a > 3.5, np.nan, -b)

    inputs = dict.fromkeys("ab", stats.norm())
    report = advise(Problem(solver, inputs, above=4, on_failure=10), n=1500, seed=1)
    message = report.warnings[0]["message"]
    assert "not drawn fairly" in message
    assert re.search(r"gather at high a \([^)]*\)\. ", message)


def test_only_the_target_that_is_near_zero_is_said_to_be():
    report = advise(asking(PUMP, "pump"), rtol=0.005, n=3000, seed=1)
    (near,) = (note["message"] for note in report.warnings if note["code"] == "mean-near-zero")
    assert near.startswith("pump: ")


def test_a_technique_that_fails_in_a_later_run_is_named():
    def solver(x):
        if x[:, 1].max() > 4.2 and x[:, 1].mean() > 3:
            raise OverflowError
        return plant(x)

    report = advise(Problem(solver, LOADS, target=["pump", PLANT]), n=3000, seed=0)
    left_out = [note["message"] for note in report.warnings if note["code"] == "plugin-failed"]
    assert left_out
    assert all(message.startswith("probability(plant > 4): ") for message in left_out)


def test_what_a_later_run_does_not_need_goes_to_the_first():
    report = advise(asking("plant", PUMP), atol=2e-5, n=6000, seed=0)
    assert relative_width(report, "probability(pump > 4)") <= 2e-5 / stats.norm.sf(4)
    assert 5500 < report.evaluations <= 6000


@pytest.mark.slow
def test_a_checkpoint_takes_every_run_on_to_a_larger_budget(tmp_path):
    problem = asking(PUMP, PLANT)
    options = {"seed": 0, "checkpoint": tmp_path / "plant.run"}
    short = advise(problem, n=2000, **options)
    longer = advise(problem, n=12_000, **options)
    assert_all_near(longer)
    assert 11_000 < longer.evaluations <= 12_000
    for name in longer.targets:
        assert relative_width(longer, name) < 0.7 * relative_width(short, name)
    assert advise(problem, n=12_000, **options).targets == longer.targets


@pytest.mark.slow
def test_workers_and_a_replay_give_the_same_answer():
    problem = asking(PUMP, Probability("pump", below=-4))
    timed = advise(problem, seconds=2, seed=0)
    assert_all_near(timed)
    assert advise(problem, **timed.replay).targets == timed.targets
    alone, shared = (advise(problem, n=4000, seed=0, workers=count) for count in (1, 2))
    assert alone.targets == shared.targets


def test_an_interrupted_call_reports_every_target():
    def stop(spent, expected):
        if spent > 600:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        advise(asking(PUMP, PLANT), n=2000, seed=0, progress=stop)
    low, high = caught.value.report.targets["probability(plant > 4)"]["interval"]
    assert low <= EXACT["probability(plant > 4)"] <= high


@given(st.floats(2.5, 6), st.integers(16, 500), st.floats(0.1, 100))
def test_the_rough_chance_of_a_normal_tail_is_its_own(threshold, count, scale):
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    found = rough_chance(scale * (scores - threshold))
    seen = np.mean(scores > threshold)
    assert found == pytest.approx(seen or stats.norm.sf(threshold), rel=1e-6)


def test_rows_that_meet_no_event_have_not_met_a_small_atol():
    report = advise(asking(PUMP), n=2500, atol=1e-7, seed=0)
    assert "design-point" in report.plan
    assert relative_width(report, "probability(pump > 4)") < 0.03
