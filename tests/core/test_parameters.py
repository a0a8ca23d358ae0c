"""`parameters=` and `--set`."""

import json

import pytest
from scipy import stats
from typer.testing import CliRunner

from varred_core import Problem, ProblemError, UsageError, advise
from varred_core.cli.commands import app
from varred_core.problems.parameters import literal


def shifted(shift, rng, scale=1.0):
    return shift + scale * rng.random()


def in_batches(shift, rng, n):
    return shift + rng.random(n)


def payoff(x, strike, rate=0.0):
    return x - strike + rate


def is_near(report, truth):
    return abs(report.estimate - truth) < 5 * report.stderr + 1e-9


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (Problem(shifted, parameters={"shift": 3, "scale": 2}), 4),
        (Problem(in_batches, parameters={"shift": 3}), 3.5),
        (Problem(payoff, {"x": stats.norm(), "strike": 1}, parameters={"strike": 2, "rate": 7}), 5),
    ],
)
def test_a_value_reaches_its_parameter_wherever_that_stands(problem, truth):
    assert is_near(advise(problem, n=300, seed=1), truth)


def test_a_seed_that_is_set_is_not_varied():
    seen = set()

    def simulate(rng, seed=0):
        seen.add(seed)
        return rng.random()

    advise(Problem(simulate, parameters={"seed": 42}), n=100, seed=1)
    assert seen == {42}


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ProblemError, match=r"no parameter 'strik'. It has: rate, strike"):
        Problem(payoff, {"x": stats.norm(), "strike": 1}, parameters={"strik": 2})
    with pytest.raises(ProblemError, match="'x' is a random input"):
        Problem(payoff, {"x": stats.norm(), "strike": 1}, parameters={"x": 2})


def test_a_checkpoint_refuses_other_values(tmp_path):
    path = tmp_path / "run.varred"
    advise(Problem(shifted, parameters={"shift": 1}), n=100, seed=1, checkpoint=path)
    with pytest.raises(UsageError, match="model"):
        advise(Problem(shifted, parameters={"shift": 2}), n=100, seed=1, checkpoint=path)


def test_a_value_is_a_literal_or_else_text():
    texts = "4", " 0.5", "[1, 2]", "True", "fifo", "print('x')"
    assert [*map(literal, texts)] == [4, 0.5, [1, 2], True, "fifo", "print('x')"]


def test_the_flag_sets_a_parameter_and_is_in_the_replay(tmp_path):
    file = tmp_path / "model.py"
    file.write_text("def simulate(rng, *, shift):\n    return shift + rng.random()\n")
    words = ["advise", str(file), "--set", "shift=10", "-n", "200", "--seed", "1", "--json"]
    report = json.loads(CliRunner().invoke(app, words).stdout)
    assert abs(report["estimate"] - 10.5) < 5 * report["stderr"]
    assert "--set shift=10" in report["command"]


@pytest.mark.parametrize(("word", "truth"), [("false", 0.5), ("No", 0.5), ("TRUE", 1.5)])
def test_a_word_for_a_switch_is_not_taken_for_text(word, truth):
    problem = Problem(lambda rng, fast=True: bool(fast) + rng.random(), parameters={"fast": word})
    assert is_near(advise(problem, n=200, seed=1), truth)
