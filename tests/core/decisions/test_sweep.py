"""`sweep`, on models whose means are known."""

import itertools
import json
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.benchmarks.decisions import NOISES, by_sweep, slipped
from varred_core import ModelError, Problem, Quantile, Study, UsageError, VarredError, sweep
from varred_core.cli.progress import ProgressBar
from varred_core.decisions.chances import GROWTH, Chances

LEVELS = {"level": [0, 1, 2, 3, 4]}
FIRST_TO_TRUST = 100  # runs of a scenario, probes included, until a tiny gap is believed


def shop(level=0, extra=0.0):
    """E[cost] = (level - 1)^2 + extra, and E[wait] = 10 - 2 level."""
    noise = random.gauss(0, 1)
    return {
        "cost": (level - 1) ** 2 + extra + noise * (1 + level / 4),
        "wait": 10 - 2 * level + random.gauss(0, 1),
    }


def by_name(study, key):
    return [scenario[key] for scenario in study.scenarios]


def timeless(study):
    return {key: value for key, value in study.to_dict().items() if key != "seconds"}


def covers(figure, truth):
    low, high = figure["interval"]
    return abs((low + high) / 2 - truth) < high - low  # twice the half-width: over 4 errors


def test_it_picks_the_best_and_gives_every_figure():
    study = sweep(shop, LEVELS, minimize="cost", indifference=0.1, seed=1)
    assert (study.best, study.converged) == ("level=1", True)
    assert by_name(study, "status") == ["worse", "best", "worse", "worse", "worse"]
    assert sum(by_name(study, "evaluations")) == study.evaluations < 200
    for level, scenario in enumerate(study.scenarios):
        assert scenario["parameters"] == {"level": level}
        assert covers(scenario["targets"]["cost"], (level - 1) ** 2)
        assert covers(scenario["targets"]["wait"], 10 - 2 * level)
        assert level == 1 or covers(scenario["behind"], (level - 1) ** 2)


def test_the_pick_meets_the_requirements():
    study = sweep(shop, LEVELS, minimize="cost", require=["wait <= 6.5"], seed=1)
    assert by_name(study, "status") == ["infeasible", "infeasible", "best", "worse", "worse"]
    assert covers(study.scenarios[1]["behind"], -1)
    study = sweep(shop, LEVELS, maximize="cost", require="wait >= 3.5", seed=1)
    assert (study.best, study.converged) == ("level=3", True)
    assert covers(study.scenarios[0]["behind"], 3)


def test_there_may_be_no_feasible_scenario():
    study = sweep(shop, LEVELS, minimize="cost", require=["wait <= -5"], seed=1)
    assert (study.best, study.converged) == (None, True)
    assert str(study).startswith("No scenario meets wait <= -5")


def test_a_constant_on_its_limit_meets_it():
    def staffed(rng, staff):
        return {"staff": staff / 10, "wait": rng.normal() / staff + 5 / staff}

    study = sweep(staffed, {"staff": [2, 3, 4]}, minimize="wait", require="staff <= 0.3", seed=1)
    assert (study.best, study.converged) == ("staff=3", True)
    study = sweep(staffed, {"staff": [10, 20, 30]}, maximize="wait", require="staff >= 2", seed=1)
    assert (study.best, study.converged) == ("staff=20", True)


@pytest.mark.slow
def test_a_tie_is_too_close_to_call_and_hopeless_ones_cost_little():
    def tied(rng, mean, own):
        return mean + rng.normal(size=3)[own]

    scenarios = [{"mean": mean, "own": own} for own, mean in enumerate([0, 0, 9])]
    study = sweep(tied, scenarios, minimize="value", n=1500, confidence=0.9999, seed=1)
    assert study.converged is False
    assert study.evaluations <= 1500
    assert sorted(by_name(study, "status")) == ["best", "contender", "worse"]
    assert study.scenarios[2]["evaluations"] < 25
    assert "too close to call" in str(study).splitlines()[0]
    assert [note["code"] for note in study.warnings] == ["not-converged"]


@pytest.mark.slow
def test_a_few_rows_that_agree_do_not_hide_an_event():
    def loss(rng, insured):
        burns = rng.random() < 0.04
        return rng.normal() + (1.1 if insured else 100.0 * burns)

    for seed in range(4):
        study = sweep(loss, {"insured": [False, True]}, minimize="value", seed=seed, n=10**4)
        assert study.best == "insured=True"


def test_without_an_objective_all_meet_the_tolerance():
    problem = Problem(lambda x, scale: np.exp(scale * x), {"x": stats.norm(), "scale": 1.0})
    study = sweep(problem, {"scale": np.array([0.1, 0.3, 0.5])}, rtol=1e-4, seed=1)
    assert (study.best, study.converged, study.plan[0]) == (None, True, "sobol")
    for scale, scenario in zip([0.1, 0.3, 0.5], study.scenarios, strict=True):
        figure = scenario["targets"]["value"]
        assert covers(figure, np.exp(scale**2 / 2))
        assert figure["interval"][1] - figure["estimate"] <= 1e-4 * figure["estimate"]
    assert by_name(study, "evaluations")[0] < by_name(study, "evaluations")[2]


def test_a_quantile_can_be_the_objective_or_a_requirement():
    def loss(rng, n, hedge):
        return hedge + (3 - hedge) * rng.normal(size=n)

    hedges, z = {"hedge": [0, 1, 2]}, stats.norm.ppf(0.95)
    study = sweep(loss, hedges, minimize=Quantile("value", 0.95), seed=1)
    assert study.best == "hedge=2"
    assert covers(study.scenarios[2]["targets"]["quantile(value, 0.95)"], 2 + z)
    study = sweep(loss, hedges, minimize="value", require="quantile(value, 0.95) <= 4.5", seed=1)
    assert (study.best, study.converged) == ("hedge=1", True)


def test_models_by_name_share_their_draws():
    models = {"old": lambda rng: 9 * rng.normal() + 0.1, "new": lambda rng: 9.01 * rng.normal()}
    study = sweep(models, minimize="value", seed=1)
    assert (study.best, by_name(study, "name")) == ("new", ["old", "new"])
    assert study.evaluations < 2 * FIRST_TO_TRUST


def test_draws_stay_in_step_where_a_parameter_changes_their_law():
    def total(shape):
        return sum(random.gammavariate(shape, 1) for _ in range(5))

    study = sweep(total, {"shape": [2.0, 2.02, 2.04, 2.06]}, minimize="value", seed=1)
    assert (study.best, study.evaluations < 4 * FIRST_TO_TRUST) == ("shape=2", True)


def test_only_a_few_scenarios_are_probed():
    study = sweep(shop, {"extra": range(0, 400, 10)}, minimize="cost", n=1000, seed=1)
    assert (
        sum(runs != study.scenarios[1]["evaluations"] for runs in by_name(study, "evaluations"))
        == 2
    )


@pytest.mark.slow
def test_the_replay_and_any_workers_give_the_same_study():
    study = sweep(shop, LEVELS, minimize="cost", require="wait <= 6.2", indifference=0.1)
    with ThreadPoolExecutor(2) as pool:
        assert timeless(sweep(shop, LEVELS, **study.replay, executor=pool)) == timeless(study)


def test_a_study_survives_json_and_makes_a_frame():
    study = sweep(shop, LEVELS, minimize="cost", seed=1)
    again = Study.from_dict(json.loads(json.dumps(study.to_dict(), allow_nan=False)))
    assert (again.to_dict(), str(again)) == (study.to_dict(), str(study))
    assert study.to_frame().loc["level=1", ["level", "status"]].tolist() == [1, "best"]


def test_an_interrupted_sweep_reports_and_goes_on_from_its_checkpoint(tmp_path):
    asked = {"minimize": "cost", "require": "wait <= 6.2", "indifference": 0.1, "seed": 1}
    whole = sweep(shop, LEVELS, **asked)

    def interrupt(evaluations, expected):
        if evaluations > whole.evaluations / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        sweep(shop, LEVELS, **asked, checkpoint=tmp_path / "sweep", progress=interrupt)
    so_far = stop.value.report
    assert (so_far.converged, so_far.warnings[0]["code"]) == (False, "interrupted")
    assert timeless(sweep(shop, LEVELS, **asked, checkpoint=tmp_path / "sweep")) == timeless(whole)
    with pytest.raises(UsageError, match="another set of scenarios"):
        sweep(shop, {"level": [0, 1]}, **asked, checkpoint=tmp_path / "sweep")


@pytest.mark.slow
def test_a_larger_budget_runs_only_what_a_checkpoint_lacks(tmp_path, capsys):
    def noisy(rng, own):
        print("call")
        return rng.normal(size=2)[own]

    asked = {"minimize": "value", "seed": 1, "checkpoint": tmp_path / "sweep", "confidence": 0.9999}
    sweep(noisy, {"own": [0, 1]}, n=300, **asked)
    capsys.readouterr()
    study = sweep(noisy, {"own": [0, 1]}, n=500, **asked)
    assert study.evaluations > 490
    assert capsys.readouterr().out.count("call") < 220


def test_the_progress_bar_counts_the_scenarios_that_remain():
    shown = []

    class Bar(ProgressBar):
        def __call__(self, evaluations, expected):
            shown.append(self._remaining)

    sweep(shop, LEVELS, minimize="cost", require="wait <= 6.2", seed=1, progress=Bar(None))
    assert (shown[0], shown[-1]) == ("5 of 5 scenarios remain", "2 of 5 scenarios remain")


def test_a_failing_scenario_is_named():
    with pytest.raises(ModelError, match=r"scenario level=2(.|\n)*ZeroDivision"):
        sweep(lambda rng, level: rng.random() + 1 / (level - 2), LEVELS, minimize="value", seed=1)


@pytest.mark.parametrize(
    ("scenarios", "asked", "message"),
    [
        ({"levle": [1]}, {}, "no parameter 'levle'. It has: level, extra"),
        (LEVELS, {"minimize": "cots"}, "no target 'cots'. Did you mean 'cost'"),
        (LEVELS, {"require": ["wiat <= 3"]}, "no target 'wiat'"),
        (LEVELS, {"require": ["wait == 3"]}, "cannot be read"),
        (LEVELS, {"require": ["1 < wait < 3"]}, "cannot be read"),
        (LEVELS, {"require": ["wait <= print(1)"]}, "cannot be read"),
        (LEVELS, {"require": ["wait <= nan"]}, "cannot be read"),
        (LEVELS, {"minimize": "cost", "maximize": "wait"}, "not both"),
        (LEVELS, {"indifference": 1}, "needs an objective"),
        (LEVELS, {"minimize": "cost", "indifference": -1}, "positive number"),
        (LEVELS, {"n": 9}, "needs n of at least"),
        ({"level": []}, {}, "grid is empty"),
        ({"level": 3}, {}, "must be a list"),
        ({}, {}, "no scenarios"),
        (None, {}, "dict of lists or a list of dicts"),
        ({"level": range(101), "extra": range(100)}, {}, "more than 10,000"),
        ({"level": itertools.count()}, {}, "more than 10,000"),
    ],
)
def test_bad_input_is_named(scenarios, asked, message):
    with pytest.raises(VarredError, match=message):
        sweep(shop, scenarios, **asked)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.floats(0.05, 30), st.integers(1, 20))
def test_a_comparison_errs_no_more_than_its_share(first_stderr, rivals):
    rng, walks, size = np.random.default_rng(1), 20_000, 1.0
    totals, is_open, erred = rng.normal(size=walks), np.ones(walks, bool), np.zeros(walks, bool)
    while is_open.any():
        stderr, chances = first_stderr / size**0.5, Chances(0.05, rivals, size, 1.0)
        margin = stats.norm.isf(chances.of_a_difference(stderr, rivals - 1)) * stderr
        lead = 1 + first_stderr * totals / size  # of the best, which truly leads by 1
        is_settled = is_open & (abs(lead) - margin > -1)
        erred, is_open = erred | (is_settled & (lead < 0)), is_open & ~is_settled
        totals = totals + rng.normal(0, ((GROWTH - 1) * size) ** 0.5, walks)
        size *= GROWTH
    assert stats.binom.sf(erred.sum() - 1, walks, 0.05 / rivals) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "noise"), [(2, "normal"), (10, "normal"), (5, "exponential, in the rivals alone")]
)
def test_the_best_is_picked_when_every_rival_is_just_the_indifference_behind(count, noise):
    decision = slipped(NOISES[noise], count)
    hits = sum(by_sweep(decision, seed)[0] == count - 1 for seed in range(150))
    assert stats.binom.cdf(hits, 150, 0.95) > 0.01


@pytest.mark.slow
def test_a_cliff_that_the_first_runs_may_miss_is_waited_for():
    def model(has_a_cliff):
        load, noise = random.expovariate(1), random.gauss(0, 1)
        return (load <= 3) * (load + noise) if has_a_cliff else 0.9 * load + noise  # 0.80 and 0.9

    asked = {"maximize": "value", "indifference": 0.05, "n": 400}
    studies = [sweep(model, {"has_a_cliff": [1, 0]}, seed=seed, **asked) for seed in range(100)]
    wrong = sum(study.converged and study.best == "has_a_cliff=1" for study in studies)
    assert stats.binom.sf(wrong - 1, 100, 0.05) > 0.01


def test_a_scenario_whose_runs_all_agree_is_not_taken_for_constant():
    def kiosk(papers):
        return min(papers, random.gammavariate(25, 4)) - 0.6 * papers

    short = 60 * stats.gamma.cdf(60, 25, scale=4) - 100 * stats.gamma.cdf(60, 26, scale=4)
    for seed in range(4):
        study = sweep(kiosk, {"papers": [60, 80, 90]}, maximize="value", n=200, seed=seed)
        assert covers(study.scenarios[0]["targets"]["value"], 24 - short)


def runs_in(path):
    return pd.read_csv(path).groupby("scenario", sort=False)


@pytest.mark.parametrize("resumed", [False, True])
def test_the_table_has_the_runs_behind_each_scenario(tmp_path, resumed):
    path, asked = tmp_path / "runs.csv", {"minimize": "cost", "require": "wait <= 6.2", "seed": 1}
    for n in (200, 600) if resumed else (600,):
        checkpoint = tmp_path / "run.varred" if resumed else None
        study = sweep(shop, LEVELS, n=n, rows=path, checkpoint=checkpoint, **asked)
    runs = runs_in(path)
    assert runs["weight"].sum().tolist() == pytest.approx([1] * 5)
    assert runs.size()["level=0"] < runs.size()[study.best]
    left_early = study.scenarios[0]["targets"]["wait"]["estimate"]
    assert runs["wait"].mean()["level=0"] == pytest.approx(left_early)
    waits = pd.read_csv(path).pivot(index="run", columns="scenario", values="wait")
    assert (waits["level=0"] - waits["level=4"]).dropna().tolist() == pytest.approx([8] * 20)


def test_failed_runs_are_warned_of_and_marked_in_the_table(tmp_path):
    def solver(level):
        load = random.random()
        return load + level if load < 1 - level / 4 else 1 / 0

    problem = Problem(solver, parameters={"level": 0}, on_failure=9)
    study = sweep(problem, {"level": [1, 0]}, minimize="value", seed=1, rows=tmp_path / "runs.csv")
    runs = pd.read_csv(tmp_path / "runs.csv")
    failed = runs[runs["status"] == "failed"]
    assert set(zip(failed["scenario"], failed["value"], strict=True)) == {("level=1", 9)}
    assert (
        f"At least {len(failed)} of"
        in {w["code"]: w["message"] for w in study.warnings}["runs-failed"]
    )


@pytest.mark.slow
def test_an_empty_cell_of_a_table_leaves_its_parameter_as_it_is():
    study = sweep(shop, pd.DataFrame({"level": [1, 2], "extra": [None, 3.0]}), n=200, seed=1)
    assert by_name(study, "parameters") == [{"level": 1}, {"level": 2, "extra": 3.0}]
