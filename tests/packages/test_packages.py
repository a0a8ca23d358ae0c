"""The models of docs/packages.md run on the real packages, with right answers that replay."""

import inspect
import random
import re

import numpy as np
import pytest

from tests.exact import ROOT, assert_near, example
from tests.queueing import exact_waits
from varred_core import ModelError, advise, compare
from varred_core.capture.stacks import on_a_short_stack
from varred_core.problems.loading import load_problems

WAITS = exact_waits(20, load=0.8)
ANSWERS = {
    "Ciw": WAITS.mean(),
    "salabim": WAITS.mean(),
    "SimOpt": WAITS[5:].mean(),
    "Mesa": 10 * 0.9**10,
}


def documented_model(package, folder):
    pytest.importorskip(package.lower())
    page = (ROOT / "docs" / "packages.md").read_text(encoding="utf-8")
    code = re.search(rf"^## {package}\n.*?```py\n(.*?)```", page, re.DOTALL | re.MULTILINE)[1]
    (folder / "model.py").write_text(code, encoding="utf-8")
    return load_problems(str(folder / "model.py"))[0]


@pytest.mark.parametrize("package", ANSWERS)
def test_the_answer_is_right_and_the_draws_are_steered(package, tmp_path):
    report = advise(documented_model(package, tmp_path), n=100, seed=1)
    assert_near(report, ANSWERS[package])
    assert report.sources
    assert all("model.py:" in source["where"] for source in report.sources)
    assert {warning["code"] for warning in report.warnings} <= {"small-sample"}
    assert report.variance_ratio > (0.4 if package == "Mesa" else 2)


@pytest.mark.parametrize("package", ANSWERS)
def test_the_seed_replays_the_run_and_the_global_generator_is_untouched(package, tmp_path):
    problem, state = documented_model(package, tmp_path), random.getstate()
    first, again, other = (advise(problem, n=12, seed=seed) for seed in (1, 1, 2))
    assert first.interval == again.interval != other.interval
    assert random.getstate() == state


def test_salabim_runs_on_a_short_stack_and_its_errors_come_through(tmp_path):
    simulate = documented_model("salabim", tmp_path).model
    simulate(1)
    report = advise(lambda seed: 0 * simulate(seed) + len(inspect.stack(0)), n=12, seed=1)
    assert report.estimate <= 3
    with pytest.raises(ModelError, match="ZeroDivisionError"):
        advise(lambda seed: 1 / int(0 * simulate(seed)), n=12, seed=1)


def test_a_greenlet_that_is_older_than_the_run_still_returns_to_its_caller():
    pytest.importorskip("salabim")
    greenlet = pytest.importorskip("greenlet").greenlet
    returning, raising = greenlet(lambda: 7), greenlet(lambda: 1 / 0)

    def job():
        with pytest.raises(ZeroDivisionError):
            raising.switch()
        return returning.switch() + 1

    assert on_a_short_stack(job) == 8


def cafe_by_recursion(baristas, days=30_000):
    """The mean stays of `simpy_cafe`: each customer takes the barista who is free first."""
    rng = np.random.default_rng(1)
    free, (now, total, count) = np.zeros((baristas, days)), np.zeros((3, days))
    while (open_ := now < 60).any():
        free[0] = np.maximum(free[0], now) + rng.gamma(3, 0.5, days)
        total, count = total + open_ * (free[0] - now), count + open_
        free.sort(axis=0)
        now = now + rng.exponential(1.0, days)
    return total / count


def test_a_simpy_model_gains_and_its_scenarios_stay_in_step():
    pytest.importorskip("simpy")
    cafe = example("simpy_cafe")
    savings = cafe_by_recursion(2) - cafe_by_recursion(3)
    report = compare(cafe["simulate"], cafe["third_barista"], n=400, seed=1)
    error = np.hypot(report.stderr, savings.std() / np.sqrt(len(savings)))
    assert abs(report.estimate - savings.mean()) < 4 * error
    assert report.stderr**2 < savings.var() / 200 / 3
