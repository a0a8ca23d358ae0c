"""Cheaper versions: unbiased for the full model, within one budget."""

import itertools
import json
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

from tests.benchmarks.versions import crack, dose, reference
from tests.exact import assert_calibrated, codes
from varred_core import (
    ModelError,
    Points,
    Probability,
    Problem,
    ProblemError,
    Program,
    Quantile,
    Segment,
    UsageError,
    advise,
    compare,
)
from varred_core.cli.commands import app
from varred_core.models.coarsening import STRIDES, Coarsened
from varred_core.scheduling.versions.allocation import Curves
from varred_core.scheduling.versions.pilot import matching_line
from varred_core.scheduling.versions.term import Fence
from varred_core.statistics.intervals import dof_of_sum
from varred_core.statistics.summary import Estimate

INPUTS = {"u": stats.uniform(), "v": stats.uniform()}


def rough(u, v, error=0.01):
    """No fit follows it. Its mean is `error`, and it is normal with variance 1 + error^2."""
    a, b = (stats.norm.ppf((1e6 * each % 1).clip(1e-12)) for each in (u, v))
    return a + error * (1 + b)


COARSE = [({"error": 0.16}, 1 / 256), ({"error": 0.04}, 1 / 16)]
FULL = stats.norm(0.01, math.hypot(1, 0.01))


def walk(rng, steps=64):
    level = 0.0
    for _ in range(steps):
        level += -level / steps + rng.normal() / math.sqrt(steps)
    return level**2


WALK_MEAN = sum((1 - 1 / 64) ** (2 * step) for step in range(64)) / 64


def assert_right(target, exact):
    assert abs(target["estimate"] - exact) < 4 * target["stderr"]


@pytest.mark.slow
def test_the_answer_is_the_full_models_and_the_budget_counts_every_run():
    cost = []

    def counted(u, v, error=0.01):
        cost.append(len(u) * (0.01 / error) ** 2)
        return rough(u, v, error)

    report = advise(Problem(counted, INPUTS, cheaper=COARSE), n=100, seed=1)
    assert_right(report.targets["value"], 0.01)
    assert 4 * report.stderr < 0.15  # so the cheapest version's own mean would show
    assert 90 < sum(cost) <= report.evaluations <= 100
    assert sum(each["runs"] * each["cost"] for each in report.versions) == pytest.approx(sum(cost))
    assert [each["name"] for each in report.versions] == [
        "the full model",
        "error=0.04",
        "error=0.16",
    ]
    assert report.versions[2]["gain"] > 1
    for shown in str(report), report.to_html():
        assert all(words in shown for words in ("error=0.16", "verdict", "forecast gain"))


@pytest.mark.slow
def test_a_quantile_and_a_probability_gain():
    targets = [Quantile("value", 0.9), Probability("value", above=1)]
    ours, alone = (
        advise(Problem(rough, INPUTS, target=targets, cheaper=c), n=200, seed=1)
        for c in (COARSE, None)
    )
    for name, exact in zip(ours.targets, [FULL.ppf(0.9), FULL.sf(1)], strict=True):
        assert_right(ours.targets[name], exact)
        assert np.ptp(ours.targets[name]["interval"]) < 0.7 * np.ptp(
            alone.targets[name]["interval"]
        )


@pytest.mark.slow
def test_a_threshold_keeps_its_meaning_and_a_rare_one_is_left_to_the_full_model():
    assert_right(
        advise(Problem(rough, INPUTS, above=1, cheaper=COARSE), n=200, seed=1).targets["value"],
        FULL.sf(1),
    )
    rare = Problem(lambda z, error=0: z + error, {"z": stats.norm()}, above=5, cheaper=COARSE)
    report = advise(rare, n=2000, seed=1)
    assert_right(report.targets["value"], stats.norm.sf(5))
    assert any("too rare" in (each["dropped"] or "") for each in report.versions)


@pytest.mark.slow
def test_a_time_stepping_simulation_is_coupled_by_itself():
    report = advise(Problem(walk, cheaper=[({"steps": 8}, 1 / 8)]), n=100, seed=1)
    assert report.versions[1]["correlation"] > 0.97
    assert_right(report.targets["value"], WALK_MEAN)


def test_a_seeded_simulation_is_coupled_in_a_small_budget():
    def seeded(seed, steps=32):
        return np.random.default_rng(seed).standard_normal(steps).sum() / math.sqrt(steps)

    report = advise(Problem(seeded, cheaper=[({"steps": 8}, 1 / 4)]), n=40, seed=1)
    assert report.versions[1]["correlation"] > 0.999


def test_a_version_that_is_nearly_free_stops_once_it_no_longer_matters():
    report = advise(Problem(rough, INPUTS, cheaper=[({"error": 0.16}, 1e-12)]), n=60, seed=1)
    assert report.versions[1]["runs"] < 10**6


def test_the_full_model_takes_over_if_a_fit_follows_it_better():
    def smooth(u, v, error=0.0):
        return np.exp(u) + v + error * (1e6 * u % 1)

    report = advise(Problem(smooth, INPUTS, cheaper=[({"error": 0.2}, 0.02)]), n=80, seed=1)
    assert "alone" in report.versions[1]["dropped"]
    assert_right(report.targets["value"], math.e - 0.5)


@pytest.mark.slow
def test_the_chain_ends_at_a_version_that_a_fit_follows():
    def smooth(u, v, noise=0.01):
        return np.exp(u) + v + noise * (1e6 * u % 1 - 0.5)

    cheaper = [({"noise": 0}, 1 / 8), ({"noise": 0.2}, 1 / 1000)]
    report = advise(Problem(smooth, INPUTS, cheaper=cheaper), n=100, seed=1)
    assert "better without it" in report.versions[2]["dropped"]
    assert_right(report.targets["value"], math.e - 0.5)


def test_two_draws_to_a_step_are_coupled_too():
    def spread(rng, n, steps=32):
        return sum(rng.normal(size=(n, 2)) @ [1, -1] for _ in range(steps)) / math.sqrt(steps)

    report = advise(Problem(spread, cheaper=[({"steps": 2}, 1 / 16)]), n=200, seed=1)
    assert report.versions[1]["correlation"] > 0.999


def test_a_useless_version_is_dropped_and_costs_little():
    report = advise(Problem(rough, INPUTS, cheaper=[(lambda u, v: v, 0.05)]), n=300, seed=1)
    assert "hardly moves" in report.versions[1]["dropped"]
    assert report.versions[0]["runs"] > 280
    assert_right(report.targets["value"], 0.01)


def test_a_version_in_other_units_serves_as_well():
    version = (lambda u, v: 500 - 1000 * rough(u, v, 0.04), 1 / 64)
    report = advise(Problem(rough, INPUTS, cheaper=[version]), n=100, seed=1)
    assert_right(report.targets["value"], 0.01)
    assert report.stderr < 0.03


def test_a_tolerance_is_met_and_the_tip_gives_the_models_own_error():
    report = advise(Problem(rough, INPUTS, cheaper=COARSE, cost=1e-4), atol=0.02, seed=1)
    assert report.converged
    assert report.evaluations < 2000  # the full model alone needs 10,000
    assert "about 0.01 too high" in report.tips[0]["message"]


def test_the_tree_does_not_deny_what_was_not_probed():
    report = advise(Problem(rough, INPUTS, cheaper=COARSE), n=60, seed=1)
    assert report.tree["path"][-1]["unknown"]
    assert re.search(r"monotone\? +unknown +not probed", str(report))
    assert '"answer">unknown<' in report.to_html()


def test_a_tip_that_cannot_tell_the_sign_claims_no_bound():
    def unbiased(u, v, error=0.01):
        return rough(u, v, error) - error

    report = advise(Problem(unbiased, INPUTS, cheaper=COARSE), n=60, seed=1)
    assert "a rough guess" in report.tips[0]["message"]


def test_a_penalty_that_only_the_full_model_has_is_scouted():
    def model(z, u, exact=True):
        return rough(u, u, 0) + 30 * (z > 2.5) * exact

    inputs = {"z": stats.norm(), "u": stats.uniform()}
    report = advise(Problem(model, inputs, cheaper=[({"exact": False}, 0.01)]), n=100, seed=1)
    assert report.interval[0] < 30 * stats.norm.sf(2.5) < report.interval[1]


@pytest.mark.slow
def test_a_jump_that_a_smooth_cost_hides_is_allowed_for():
    """No gap shows among the outputs, and the versions part in 4% of the rows."""
    mean = reference(dose, 4, {240: 1})[0]  # from 131,072 Sobol' points
    problem = Problem(dose, {"z": stats.norm(np.zeros(4))}, cheaper=[({"level": 40}, 1 / 6)])
    runs = [advise(problem, n=100, seed=seed) for seed in range(20)]
    assert_calibrated([run.estimate for run in runs], [run.interval for run in runs], mean)


@pytest.mark.slow
def test_a_jump_that_the_pilot_seldom_reaches_is_allowed_for():
    def model(z, u, step=0.0):
        return 2 * np.sin(3 * z * u + step) + (1 + step) * z + 5 * (z > 2 + 2 * step)

    cheaper = [({"step": 0.02}, 1 / 8), ({"step": 0.06}, 1 / 64)]
    problem = Problem(model, {"z": stats.norm(), "u": stats.uniform()}, cheaper=cheaper)
    runs = [advise(problem, n=100, seed=seed) for seed in range(20)]
    estimates, intervals = [run.estimate for run in runs], [run.interval for run in runs]
    assert_calibrated(estimates, intervals, 5 * stats.norm.sf(2))


def test_a_version_that_raises_in_its_first_rows_does_not_end_the_call():
    calls = itertools.count()

    def slow_to_start(u, v):
        if next(calls) < 6:
            raise ArithmeticError("diverged")
        return rough(u, v, 0.1)

    report = advise(Problem(rough, INPUTS, cheaper=[(slow_to_start, 1 / 4)]), n=60, seed=1)
    assert_right(report.targets["value"], 0.01)
    assert report.evaluations <= 60


@pytest.mark.slow
def test_versions_of_a_model_that_jumps_need_a_clear_lead():
    cheaper = [({"level": 32}, 1 / 8), ({"level": 8}, 1 / 32)]
    problem = Problem(crack, {"z": stats.norm(np.zeros(7))}, cheaper=cheaper)
    runs = [advise(problem, n=100, seed=seed).versions[0]["runs"] for seed in range(12)]
    assert np.mean(runs) > 85  # where versions are kept, the full model has about 65


def test_a_jump_that_the_versions_share_costs_them_nothing():
    def model(z, u, error=0.01):
        return z + 3 * (z > 0) + 0.1 * rough(u, u, 0) + error * np.sin(5 * u)

    inputs = {"z": stats.norm(), "u": stats.uniform()}
    report = advise(Problem(model, inputs, cheaper=[({"error": 0.05}, 1 / 64)]), n=100, seed=1)
    assert_right(report.targets["value"], 1.5 + 0.002 * (1 - math.cos(5)))
    assert report.versions[1]["plan"]


def test_versions_that_agree_but_for_rounding_may_yet_part():
    def model(u, v, width=0.03):
        return (rough(u, u, 0) + width) - width + 5 * (abs(v - 0.5) < width / 2)

    report = advise(Problem(model, INPUTS, cheaper=[({"width": 0.001}, 0.01)]), n=60, seed=1)
    assert np.ptp(report.interval) > 0.15  # the versions' means are so far apart


@pytest.mark.parametrize(("offset", "slope"), [(0.1, 1), (0, 1.05)])
def test_an_exact_line_of_the_model_is_dropped_with_the_real_reason(offset, slope):
    version = (lambda u, v: offset + slope * rough(u, v), 0.02)
    report = advise(Problem(rough, INPUTS, cheaper=[version]), n=100, seed=1)
    assert "equals the full model in most" in report.versions[1]["dropped"]
    assert_right(report.targets["value"], 0.01)


@pytest.mark.slow
def test_a_few_small_partings_do_not_rule_out_a_large_one():
    def model(u, v, exact=True):
        return rough(u, u, 0) + exact * (1e-3 * (v < 0.1) + 2 * (abs(v - 0.5) < 0.01))

    problem = Problem(model, INPUTS, cheaper=[({"exact": False}, 1e-3)])
    intervals = [advise(problem, n=60, seed=seed).interval for seed in range(6)]
    assert np.ptp(intervals, axis=1).min() > 0.04  # the versions' means are so far apart


@pytest.mark.slow
def test_failed_runs_are_omitted_by_the_full_models_own_failures():
    def fragile(u, v, error=0.01):
        y = rough(u, v, error)
        return np.where(y > 1.5, np.nan, y)

    report = advise(Problem(fragile, INPUTS, cheaper=COARSE, on_failure="omit"), n=600, seed=1)
    limit = (1.5 - FULL.mean()) / FULL.std()
    assert_right(
        report.targets["value"], stats.truncnorm(-np.inf, limit, FULL.mean(), FULL.std()).mean()
    )
    assert "runs-failed" in codes(report)


def unstable_above(limit):
    def coarse(u, v):
        y = rough(u, v, 0.04)
        return np.where(y > limit, np.nan, y)

    return Problem(rough, INPUTS, cheaper=[(coarse, 1 / 32)])


@pytest.mark.parametrize("limit", [-np.inf, 0])
def test_a_version_that_often_gives_nan_is_dropped_with_that_reason(limit):
    report = advise(unstable_above(limit), n=60, seed=1)
    assert "NaN" in report.versions[1]["dropped"]
    assert report.versions[0]["runs"] > 50
    assert_right(report.targets["value"], 0.01)


@pytest.mark.slow
def test_a_version_that_seldom_gives_nan_is_kept_and_the_intervals_allow_for_it():
    reports = [advise(unstable_above(2), n=60, seed=seed) for seed in range(12)]
    kept = [report for report in reports if report.versions[1]["plan"]]
    shares = [report.versions[1]["failed"] for report in kept]
    assert np.mean(shares) == pytest.approx(stats.norm(0.04).sf(2), rel=0.25)
    assert "failed in" in str(kept[0])
    # Failed runs lie 2.4 above the usual one, and the first term's few rows may hold none.
    assert min(np.ptp(report.interval) / 2 for report in kept) > 2.4 * stats.norm(0.04).sf(2)
    assert all(report.interval[0] < 0.01 < report.interval[1] for report in kept)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.9, 0.995, 0.9995])
def test_the_reruns_of_a_version_that_raises_are_charged_and_stay_within_n(limit, tmp_path):
    rows = []

    def coarse(u, v):
        rows.append(np.size(u))
        if np.any(v > limit):
            raise RuntimeError("diverged")
        return rough(u, v, 0.04)

    problem = Problem(rough, INPUTS, cheaper=[(coarse, 1 / 32)])
    report = advise(problem, n=100, seed=1)
    assert report.versions[1]["runs"] == sum(rows)
    assert 90 < report.versions[0]["runs"] + sum(rows) / 32 <= report.evaluations <= 100
    assert_right(report.targets["value"], 0.01)
    for _ in "run", "replay":
        assert advise(problem, n=100, seed=1, checkpoint=tmp_path / "c").versions == report.versions


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["stop", "omit"])
def test_a_wild_value_counts_as_a_failed_run(on_failure):
    def coarse(u, v):
        return np.where(v > 0.995, 1e30, rough(u, v, 0.04))

    problem = Problem(rough, INPUTS, cheaper=[(coarse, 1 / 64)], on_failure=on_failure)
    report = advise(problem, n=200, seed=1)
    assert_right(report.targets["value"], 0.01)
    assert np.ptp(report.interval) / 2 < 0.1  # the full model alone has 0.14
    assert report.versions[1]["failed"] == pytest.approx(0.005, rel=0.25)


@pytest.mark.slow
def test_a_version_that_blows_up_by_degrees_is_dropped():
    def decay(k, u, steps=256):
        """Euler steps are unstable from k = 2 * steps: in 1% of the rows, for 16."""
        return (1 - k / steps) ** (2 * steps) + 1 / (1 + k) + 0.1 * (1e6 * u % 1 - 0.5)

    rate = stats.lognorm(0.8, scale=5)
    exact = rate.expect(lambda k: (1 - k / 256) ** 512 + 1 / (1 + k), ub=500)
    problem = Problem(decay, {"k": rate, "u": stats.uniform()}, cheaper=[({"steps": 16}, 1 / 16)])
    reports = [advise(problem, n=100, seed=seed) for seed in range(4)]
    for report in reports:
        assert_right(report.targets["value"], exact)
        assert np.ptp(report.interval) < 0.1
    assert any("blows up" in report.versions[1]["dropped"] for report in reports)


@pytest.mark.parametrize("strike", [0, 30])
def test_a_sound_long_tail_stays_inside_the_fence(strike):
    """A lognormal of sigma 2, and a payoff on it that is zero in 96% of the rows."""
    pilots = np.random.default_rng(1).lognormal(0, 2, (16, 2000))
    fence = Fence.around((pilots - strike).clip(0))
    share_of_mean_beyond = stats.norm.sf(np.log(strike + fence.usual + fence.reach) / 2 - 2)
    assert share_of_mean_beyond.mean() < 1e-3


@pytest.mark.slow
def test_a_sound_version_that_is_tilted_past_the_fence_is_kept():
    def model(z, u, error=0.0):
        return np.exp(2 * z) * (0.5 + 1e6 * u % 1) * (1 + error * (1 + 0.3 * np.sin(9 * u)))

    inputs = {"z": stats.norm(), "u": stats.uniform()}
    problem = Problem(model, inputs, cheaper=[({"error": 0.05}, 1 / 64)])
    reports = [advise(problem, n=100, seed=seed) for seed in range(5)]
    for report in reports:
        assert_right(report.targets["value"], math.exp(2))
        assert report.versions[1]["failed"] < 1e-5
    assert np.median([np.ptp(report.interval) for report in reports]) < 1


@pytest.mark.slow
def test_the_full_model_is_never_fenced():
    def model(u, v, error=0.01):
        return rough(u, v, error) + 1e9 * (v > 0.99) * (error == 0.01)

    problem = Problem(model, INPUTS, cheaper=[({"error": 0.2}, 0.01)])
    for seed in range(3):  # a pilot that meets the penalty puts the fence beyond it
        assert_right(advise(problem, n=500, seed=seed).targets["value"], 1e7)


def test_a_nan_from_the_full_model_still_ends_the_run():
    def model(u, v, error=0.01):
        return np.where((error == 0.01) & (u > 0.9), np.nan, rough(u, v, error))

    with pytest.raises(ModelError, match="NaN"):
        advise(Problem(model, INPUTS, cheaper=COARSE), n=60, seed=1)


@pytest.mark.slow
def test_a_checkpoint_repeats_nothing_and_can_be_extended(tmp_path):
    problem, path = Problem(rough, INPUTS, cheaper=COARSE), tmp_path / "run.varred"
    first, again, more = (advise(problem, n=n, seed=1, checkpoint=path) for n in (60, 60, 120))
    assert first.interval == again.interval == advise(problem, n=60, seed=1).interval
    assert 100 < more.evaluations <= 120
    with pytest.raises(UsageError):
        advise(Problem(rough, INPUTS, cheaper=COARSE[:1]), n=120, checkpoint=path)


@pytest.mark.slow
def test_workers_change_nothing():
    problem = Problem(walk, cheaper=[({"steps": 8}, 1 / 8)])
    assert (
        advise(problem, n=100, seed=1).interval
        == advise(problem, n=100, seed=1, workers=2).interval
    )


@pytest.mark.slow
def test_a_program_has_versions():
    code = "import sys; u, h = map(float, sys.argv[1:]); print(1e6 * u % 1 + h * (1 + u / 50))"
    solver = Program([sys.executable, "-S", "-c", code, "{u}", "{h}"])
    problem = Problem(
        solver, {"u": stats.uniform()}, parameters={"h": 0}, cheaper=[({"h": 1}, 0.1)]
    )
    report = advise(problem, n=50, seed=1)
    assert_right(report.targets["value"], 0.5)
    assert report.versions[1]["runs"] > 100


def test_programs_are_named_by_their_commands():
    cheaper = [Program([sys.executable, __file__, "--cells", cells, "{u}"]) for cells in "84"]
    problem = Problem(lambda u: u, {"u": stats.uniform()}, cheaper=cheaper)
    start = f"{Path(sys.executable).name} test_versions.py --cells"
    assert [version.name for version in problem.cheaper] == [f"{start} 8", f"{start} 4"]
    inline = Program([sys.executable, "-c", "import sys; print(sys.argv[1])", "{u}", "8"])
    (version,) = Problem(lambda u: u, {"u": stats.uniform()}, cheaper=[inline]).cheaper
    assert version.name == f"{Path(sys.executable).name} -c 8"


def test_a_version_is_named_as_a_scenario_is():
    cheaper = [{"error": 0.1 + 0.2}, {"error": object()}]
    names = [version.name for version in Problem(rough, INPUTS, cheaper=cheaper).cheaper]
    assert names == ["error=0.3", "error=object"]


def test_versions_that_would_share_a_name_are_numbered():
    cheaper = [(lambda u, v: u, 0.01), ({"error": 0.2}, 0.05), (lambda u, v: v, 0.1)]
    report = advise(Problem(rough, INPUTS, cheaper=cheaper), n=100, seed=1, dry_run=True)
    names = [version["name"] for version in report.versions[1:]]
    assert names == ["<lambda> #3", "error=0.2", "<lambda> #1"]


@pytest.mark.slow
def test_the_intervals_cover():
    problem = Problem(
        rough, INPUTS, target=["value", Quantile("value", 0.9)], cheaper=[({"error": 0.1}, 0.1)]
    )
    runs = [advise(problem, n=80, seed=seed) for seed in range(30)]
    for name, exact in zip(runs[0].targets, [0.01, FULL.ppf(0.9)], strict=True):
        found = [run.targets[name] for run in runs]
        assert_calibrated(
            *([each[key] for each in found] for key in ("estimate", "interval")), exact
        )


def test_the_command_line_takes_versions_and_replays_them(tmp_path):
    (path := tmp_path / "walk.py").write_text(f"from {__name__} import walk as simulate")
    words = ["advise", str(path), "-n", "60", "--json", "--cheaper", "steps=8@1/8"]
    report = json.loads(CliRunner().invoke(app, words).stdout)
    assert report["versions"][1]["cost"] == 1 / 8
    assert "--cheaper steps=8@1/8" in report["command"]
    assert "After @" in CliRunner().invoke(app, [*words[:-1], "steps=8@cheap"]).stderr


@pytest.mark.parametrize(
    ("cheaper", "message"),
    [
        ([{"cells": 4}], "no parameter 'cells'"),
        ([(rough, 2)], "between 0 and 1"),
        ([(rough, "half")], "between 0 and 1"),
        (["coarse"], "function or a dict"),
        ([{}], "function or a dict"),
        ([lambda w: w], "must accept the call"),
        ([{"error": each} for each in range(9)], "limit is 8"),
    ],
)
def test_bad_versions_are_explained(cheaper, message):
    with pytest.raises(ProblemError, match=message):
        Problem(rough, INPUTS, cheaper=cheaper)


@pytest.mark.parametrize("on_failure", ["stop", "omit", 0])
def test_a_version_that_always_raises_is_to_be_mended_or_removed(on_failure):
    def broken(u, v):
        raise ValueError("no mesh")

    with pytest.raises(ModelError, match=r"(?s)version broken.*no mesh.*seed=1.*Mend") as caught:
        advise(Problem(rough, INPUTS, cheaper=[broken], on_failure=on_failure), n=100, seed=1)
    assert "on_failure" not in str(caught.value)


@pytest.mark.parametrize(("fails", "advice"), [(4, "Mend that version"), (32, "on_failure")])
def test_the_advice_on_a_late_error_goes_by_whose_it_is(fails, advice):
    def model(rng, n, steps=32):
        if steps == fails and n >= 12:
            raise ValueError("no mesh")
        return rng.normal(size=(n, steps)).sum(axis=1) / math.sqrt(steps)

    with pytest.raises(ModelError, match=advice) as caught:
        advise(Problem(model, cheaper=[({"steps": 4}, 1 / 8)]), n=100, seed=1)
    assert ("Mend" in str(caught.value)) != ("on_failure" in str(caught.value))


def test_a_comparison_refuses_versions():
    with pytest.raises(UsageError, match="does not go with a comparison"):
        compare(Problem(rough, INPUTS, cheaper=COARSE), Problem(rough, INPUTS), n=100)


class _Steps:
    cost = inversion_cost = footprint = evaluations = complete = reads_rng = 1

    def __init__(self, draws, spare):
        self.dimension = max(draws + spare, 1)
        self.segments = (Segment("steps", 0, self.dimension, family="norm", draws=draws),)


@settings(derandomize=True, max_examples=60)
@given(
    st.integers(1, 12),
    st.integers(1, 30),
    st.integers(-8, 3),
    st.integers(0, 3),
    st.sampled_from(STRIDES),
)
def test_coarser_draws_are_independent_and_standard(steps, more, fine_spare, spare, stride):
    coarse = Coarsened(_Steps(steps, spare), _Steps(steps + more, fine_spare), stride)
    mixing = coarse.transform(Points(normals=np.eye(coarse.dimension)))[0].normals
    assert mixing.T @ mixing == pytest.approx(np.eye(steps + spare))


@settings(derandomize=True, max_examples=50)
@given(st.integers(0, 2**32), st.floats(1, 1e6))
def test_no_other_split_of_the_budget_is_better(seed, more):
    rng = np.random.default_rng(seed)
    curves = Curves(
        np.full(3, 16.0), rng.lognormal(0, 3, 3), rng.uniform(1, 2, 3), rng.uniform(0.01, 1, 3)
    )
    assert (curves.best_rows(more) - 16) @ curves.costs == pytest.approx(more)
    assert curves.reach(more) <= curves.at(16 + more * rng.dirichlet(np.ones(3)) / curves.costs)


def test_a_sum_of_terms_has_welchs_degrees_of_freedom():
    samples = np.random.default_rng(1).normal(size=12), 3 * np.random.default_rng(2).normal(size=40)
    terms = [
        Estimate(*np.array([[each.mean()], [stats.sem(each) ** 2], [len(each) - 1], [0]]))
        for each in samples
    ]
    assert dof_of_sum(terms) == pytest.approx(stats.ttest_ind(*samples, equal_var=False).df)


def test_a_version_is_stretched_only_where_its_few_rows_leave_no_doubt():
    """Here the versions differ most where the output is largest, and the true slope is 1."""
    rng = np.random.default_rng(1)
    coarse = np.maximum(rng.normal(size=(16, 2000)), 0)
    full = coarse * (1 + 0.2 * rng.normal(size=coarse.shape))
    assert np.mean(matching_line(coarse, full)[1] != 1) < 0.1
    assert np.mean(matching_line(3 * coarse, full)[1] != 1) > 0.99


def test_a_vectorized_simulation_is_coupled_on_a_small_budget():
    def wear(rng, n, steps=64):
        return (1 + rng.normal(size=(n, steps)) / (2 * math.sqrt(steps))).prod(axis=1)

    report = advise(Problem(wear, cheaper=[({"steps": 8}, 1 / 8)]), n=60, seed=1, dry_run=True)
    assert report.versions[1]["correlation"] > 0.95


def test_a_budget_with_no_room_for_a_pilot_runs_no_version():
    report = advise(Problem(rough, INPUTS, cheaper=COARSE), n=1, seed=1)
    assert (report.evaluations, [each["runs"] for each in report.versions]) == (1, [1, 0, 0])


def overrun(z, fee=3.0):
    """Only the full model knows of a fee that falls due in the highest 1% of costs."""
    cost = z @ np.resize([1, -1, -1], 12) / math.sqrt(12)
    return cost + 0.1 * np.sin(1e4 * z[:, 0]) * (1 + fee / 10) + fee * (cost > stats.norm.isf(0.01))


@pytest.mark.slow
def test_a_differences_scouts_go_where_the_model_itself_peaks():
    problem = Problem(overrun, {"z": stats.norm(np.zeros(12))}, cheaper=[({"fee": 0}, 1 / 64)])
    low, high = np.transpose([advise(problem, n=100, seed=seed).interval for seed in range(20)])
    assert np.sum((low <= 0.03) & (high >= 0.03)) >= 17


def test_a_versions_slope_is_fitted_again_to_the_differences_trial(monkeypatch):
    def skewed(u, v, scale=1.0):
        return scale * (rough(u, v, 0) + (scale != 1) * 0.1 * rough(v, u, 0))

    rows = []

    def counted(own, full):
        rows.append(len(own))
        return matching_line(own, full)

    monkeypatch.setattr("varred_core.scheduling.versions.pilot.matching_line", counted)
    report = advise(Problem(skewed, INPUTS, cheaper=[({"scale": 5}, 1 / 64)]), n=200, seed=1)
    assert max(rows) >= 2 * min(rows)
    assert abs(report.estimate) < 4 * report.stderr
    least = (0.1 + math.sqrt(1 / 64)) / math.sqrt(200)  # by the best slope and the best split
    assert report.stderr == pytest.approx(least, rel=0.2)
