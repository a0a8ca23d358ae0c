"""Ask and tell."""

import csv
import io
import json
import math
import random
from multiprocessing import get_all_start_methods, get_context

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from tests.exact import BRIDGE_MEAN, LENGTHS, UNIFORM, assert_near, codes, quickest
from varred_core import (
    Auxiliary,
    Campaign,
    ModelError,
    Problem,
    ProblemError,
    Quantile,
    UsageError,
    advise,
)
from varred_core.cli.commands import app

PAIR = {"a": stats.uniform(1, 2), "b": stats.norm()}
OUTSIDE = Problem(None, PAIR)
MEAN = 13 / 3


def results_of(runs):
    return [{"run": run["run"], "y": run["a"] ** 2 + run["a"] * run["b"]} for run in runs]


def finished(campaign, solve=results_of):
    sizes = []
    while runs := campaign.ask():
        sizes.append(len(runs))
        campaign.tell(solve(runs))
    return sizes


@pytest.fixture
def path(tmp_path):
    return tmp_path / "c.varred"


@pytest.mark.parametrize("rounds", [1, 3, 7])
def test_the_rounds_are_as_many_as_asked_and_gain_by_a_learnt_control(rounds):
    campaign = Campaign(OUTSIDE, n=200, rounds=rounds, seed=1)
    sizes = finished(campaign)
    report = campaign.report()
    assert (len(sizes), sum(sizes), report.evaluations) == (rounds, 192, 192)
    assert_near(report, MEAN)
    assert (len(report.plan), report.warnings) == (2, [])
    assert report.variance_ratio > 100


def test_results_come_in_any_order_and_parts_to_any_process(path):
    whole = Campaign(OUTSIDE, n=60, seed=1)
    results = results_of(whole.ask())
    whole.tell(results)
    random.Random(1).shuffle(results)
    Campaign(OUTSIDE, n=60, seed=1, checkpoint=path).tell(results[:40])
    later = Campaign(OUTSIDE, checkpoint=path)
    assert {run["run"] for run in later.ask()} == {result["run"] for result in results[40:]}
    assert "interrupted" in codes(later.report())
    later.tell(results[30:])
    assert later.report().estimate == whole.report().estimate


def test_a_campaign_is_extended_and_a_tolerance_ends_it_early(path):
    finished(Campaign(OUTSIDE, n=90, seed=1, checkpoint=path))
    longer = Campaign(OUTSIDE, n=200, rounds=2, checkpoint=path)
    assert finished(longer) == [56, 56]
    assert longer.report().plan[0] == "sobol"
    assert finished(Campaign(OUTSIDE, n=400, rounds=4, rtol=0.05, seed=1)) == [96]


def test_targets_vectors_and_auxiliaries_are_as_for_advise():
    def solve(runs):
        return [
            {"run": run["run"], "y": quickest(run["t"][None])[0], "first": run["t"][0]}
            for run in runs
        ]

    known = Auxiliary("first", mean=0.5)
    for target, exact in ("y", BRIDGE_MEAN), (Quantile("first", 0.8), 0.8):
        problem = Problem(None, LENGTHS, target=target, auxiliary=[known] * (target == "y"))
        finished(campaign := Campaign(problem, n=200, seed=1), solve)
        assert_near(campaign.report(), exact)


def test_a_result_that_never_comes_is_told_as_failed():
    def solve(runs):
        return [
            {"run": run["run"], **({"y": run["u"]} if run["u"] < 0.8 else {"status": "failed"})}
            for run in runs
        ]

    with pytest.raises(ModelError, match="on_failure"):
        finished(Campaign(Problem(None, UNIFORM), n=100, seed=1), solve)
    finished(campaign := Campaign(Problem(None, UNIFORM, on_failure="omit"), n=100, seed=1), solve)
    assert_near(report := campaign.report(), 0.4)
    assert report.failures["share"] == pytest.approx(0.2, abs=0.06)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"run": 5}, "no run 5"),
        ({"y": "high"}, "not a number"),
        ({"a": 7.5}, "was asked with"),
        ({"y": 0.0}, "was told as"),
        ({"y": math.nan}, "told with a result"),
    ],
)
def test_one_bad_result_changes_nothing(change, message):
    campaign = Campaign(Problem(None, PAIR, on_failure="omit"), n=24, seed=1)
    first, second, *_ = results_of(campaign.ask())
    campaign.tell([first, first])
    with pytest.raises(UsageError, match=message):
        campaign.tell([second, first | change])
    assert len(campaign.ask()) == 23


def test_a_file_belongs_to_one_campaign(path):
    campaign = Campaign(OUTSIDE, n=24, seed=1, checkpoint=path)
    with pytest.raises(UsageError, match="another campaign"):
        campaign.tell(results_of(Campaign(OUTSIDE, n=24, seed=2).ask()))
    with pytest.raises(UsageError, match="another set of inputs"):
        Campaign(Problem(None, UNIFORM), checkpoint=path)
    with pytest.raises(UsageError, match="left as it is"):
        advise(Problem(lambda a, b: a, PAIR), n=50, checkpoint=path)
    with pytest.raises(ProblemError, match="varred ask"):
        advise(OUTSIDE)


def tell_one_by_one(path, results):
    campaign = Campaign(OUTSIDE, checkpoint=path)
    for result in results:
        campaign.tell([result])


@pytest.mark.skipif("fork" not in get_all_start_methods(), reason="forks, to start at once")
def test_tells_at_once_lose_nothing(path):
    campaign = Campaign(OUTSIDE, n=48, seed=1, checkpoint=path)
    results = results_of(campaign.ask())
    context = get_context("fork")
    tellers = [
        context.Process(target=tell_one_by_one, args=(path, results[k::3])) for k in range(3)
    ]
    for teller in tellers:
        teller.start()
    for teller in tellers:
        teller.join()
    assert campaign.ask() == []


SAVED = {
    "semicolons": ("run;y\n{0};1,5\n{1};-2,25\n", "utf-8-sig"),
    "tabs in UTF-16": ("RUN\tY\r\n{0}\t1.5\r\n\r\n{1}\t-2.25\r\n", "utf-16"),
    "a title and notes": ("Tuesday's run\n,,\nnote,Run,y\nok,{0},1.5\n,{1},-2.25\n", "cp1252"),
    "both marks": ("run;a;y\n{0};{3};1,5\n{1};{4};-2,25\n", "ascii"),
    "Fortran": ("run   y\n {0}   0.15D+01\n {1}  -0.225D+01\n", "ascii"),
    "joined files": ("run,y\n{0},1.5\nrun,y\n{1},-2.25\n{2},\n", "ascii"),
    "rounded inputs": ("run,a,y\n{0},{3:.2f},1.5\n{1},{4:.1E},-2.25\n", "ascii"),
}


def told_from(text, encoding, tmp_path):
    campaign = Campaign(Problem(None, PAIR, target="y"), n=24, seed=1)
    runs = campaign.ask()[:3]
    values = [run[name] for name in ("run", "a") for run in runs]
    (tmp_path / "r.csv").write_bytes(text.format(*values).encode(encoding))
    campaign.tell(tmp_path / "r.csv")
    return campaign.report()


@pytest.mark.parametrize("form", SAVED)
def test_results_are_read_as_people_save_them(form, tmp_path):
    report = told_from(*SAVED[form], tmp_path)
    assert (report.estimate, report.evaluations) == (-0.375, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("run,y\n{0},1.5\n{1},1..5\n", r"line 3, column 2 \(y\)"),
        ('run,y\n{0},"1,234"\n', "decimals or thousands"),
        ("run;y\n{0};1.234\n{1};2,5\n", "decimals or thousands"),
        ("run,y\n{0},1,5\n", "more cells"),
        ("run,z\n{0},1.5\n", "missing"),
        ("{0},1.5\n", "no header"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(text, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        told_from(text, "ascii", tmp_path)


def test_the_commands_go_round_by_round(tmp_path, path):
    (file := tmp_path / "dam.py").write_text(
        "from scipy import stats\nfrom varred_core import Problem\n"
        "problem = Problem(None, {'t': stats.uniform(0, [1, 2])})\n"
    )
    common, results = [str(file), "--checkpoint", str(path)], tmp_path / "results.csv"
    for _ in range(2):
        asked = CliRunner().invoke(
            app, ["ask", *common, "-n", "48", "--rounds", "2", "--seed", "1"]
        )
        runs = list(csv.DictReader(io.StringIO(asked.stdout)))
        lines = [f"{run['run']},{float(run['t[0]']) + float(run['t[1]'])}\n" for run in runs]
        results.write_text("run,sum\n" + "".join(lines))
        told = CliRunner().invoke(app, ["tell", *common, str(results), "--json"])
    report = json.loads(told.stdout)
    assert np.sign(np.subtract(report["interval"], 1.5)).tolist() == [-1, 1]
    assert CliRunner().invoke(app, ["ask", *common]).stdout == "run,seed,t[0],t[1]\n"


def test_a_status_that_is_neither_ok_nor_failed_is_refused():
    campaign = Campaign(OUTSIDE, n=60, seed=1)
    with pytest.raises(UsageError, match="'timeout' is neither"):
        campaign.tell([each | {"status": "timeout"} for each in results_of(campaign.ask())])


def test_outputs_beside_the_targets_are_kept_for_later_ones(path, tmp_path):
    campaign = Campaign(Problem(None, PAIR, target="y"), n=60, seed=1, checkpoint=path)
    lines = [f"{run['run']},{run['b']},{run['a']},fine" for run in campaign.ask()]
    (file := tmp_path / "results.csv").write_text("\n".join(["run,y,height,note", *lines]))
    campaign.tell(file)
    assert_near(Campaign(Problem(None, PAIR, target="height"), checkpoint=path).report(), 2)


def test_runs_that_are_not_told_yet_are_warned_of_with_where_they_gather():
    campaign = Campaign(OUTSIDE, n=120, seed=1)
    campaign.tell(results_of([run for run in campaign.ask() if run["a"] < 2.5]))
    first = campaign.report().warnings[0]
    assert first["code"] == "runs-outstanding"
    assert "gather at high a" in first["message"]
    finished(campaign)
    assert codes(campaign.report()) == set()
