"""A program as a model. The programs are in awk and sh, which start in a millisecond."""

import os
import re
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.exact import UNIFORM, assert_near
from varred_core import ModelError, Problem, ProblemError, Program, UsageError, advise
from varred_core.problems.programs.placeholders import filled
from varred_core.problems.programs.printed import result_in

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs sh and awk")

PAIR = {"a": stats.uniform(1, 2), "b": stats.norm()}
PRODUCT = ["awk", "-v", "a={a}", "-v", "b={b}", 'BEGIN { printf "%.17g", a * a + a * b }']


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    (runs := tmp_path / "runs").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(runs))
    monkeypatch.chdir(tmp_path)
    return runs


def has_ended(pid):
    for _ in range(200):
        try:
            os.kill(pid, 0)
            if ") Z " in Path(f"/proc/{pid}/stat").read_text():
                return True
        except ProcessLookupError:
            return True
        except FileNotFoundError:
            pass
        time.sleep(0.01)
    return False


def test_a_program_gives_the_answer_of_its_function_and_leaves_no_folder(folders):
    outside = advise(Problem(Program(PRODUCT), PAIR), n=200, seed=1)
    inside = advise(Problem(lambda a, b: float(a * a + a * b), PAIR), n=200, seed=1)
    assert outside.estimate == inside.estimate
    assert_near(outside, 13 / 3)
    assert not list(folders.iterdir())


def test_templates_get_all_digits_and_keep_their_own_braces():
    Path("case.template").write_text('{"x": {x}, "second": {v[1]}, "other": "{other}"}')
    program = Program(["cat", "in/case"], templates={"in/case": "case.template"})
    found = program(x=np.float64(1 / 3), v=np.array([1.0, 2e-300]))
    assert found == {"x": 1 / 3, "second": 2e-300, "other": "{other}"}


def test_no_shell_reads_a_value():
    program = Program(["echo", "{x}"], read=lambda folder: (folder / "stdout.txt").read_text())
    assert program(x="$HOME; exit 1") == "$HOME; exit 1\n"


def test_each_run_gets_a_seed_of_its_own():
    seeds = []

    def read(folder):
        seeds.append(int((folder / "stdout.txt").read_text()))
        return np.random.Generator(np.random.PCG64(seeds[-1])).normal(3)

    report = advise(Problem(Program(["echo", "{seed}"], read=read), UNIFORM), n=100, seed=1)
    assert_near(report, 3)
    assert len(set(seeds[-80:])) == 80  # an early run is repeated, as a check


def test_a_failed_run_keeps_its_folder_and_shows_its_output():
    program = Program(["sh", "-c", "echo diverged >&2; exit 3", "{u}"])
    with pytest.raises(ModelError, match=r"(?s)at u=0\.\d+.*exit code 3.*diverged") as caught:
        advise(Problem(program, UNIFORM), n=50, seed=1)
    assert Path(re.search("kept: (.*)", str(caught.value))[1], "stderr.txt").exists()


@pytest.mark.parametrize("timeout", [0.3, None])
def test_a_timeout_or_ctrl_c_ends_the_children_too(tmp_path, timeout):
    program = Program(["sh", "-c", f"sleep 60 & echo $! > {tmp_path}/pid; wait"], timeout=timeout)
    if timeout is None:
        threading.Timer(0.3, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    with pytest.raises(ModelError if timeout else KeyboardInterrupt):
        program()
    assert has_ended(int((tmp_path / "pid").read_text()))


@pytest.mark.slow
def test_a_checkpoint_goes_on_with_workers_and_knows_its_program():
    def run(command, **options):
        return advise(Problem(Program(command), PAIR), seed=1, use="sobol", **options)

    first = run(PRODUCT, n=60, checkpoint="run.varred", workers=2)
    assert first.estimate == run(PRODUCT, n=60).estimate
    assert run(PRODUCT, n=120, checkpoint="run.varred").evaluations > first.evaluations
    with pytest.raises(UsageError, match="another model"):
        run([*PRODUCT[:-1], PRODUCT[-1] + " "], n=120, checkpoint="run.varred")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Program("./solver {a}"), "as a list"),
        (lambda: Program(["./absent"]), "neither here nor on the PATH"),
        (lambda: Program(["cat"], templates={"in": "absent"}), "cannot be read"),
        (lambda: Program(["cat"], templates={"../in": "absent"}), "inside the run's folder"),
        (lambda: Problem(Program(["echo", "{a}", "-b={bb}"]), PAIR), "Did you mean 'b'"),
    ],
)
def test_a_mistake_is_named_before_any_run(make, message):
    with pytest.raises(ProblemError, match=message):
        make()


@pytest.mark.parametrize(
    ("output", "result"),
    [
        ("step 1\n 1.5D+03 \n", 1500),
        ("0.25-100", 0.25e-100),
        ('[info] done\n{\n "a": [\n  1\n ]\n}', {"a": [1]}),
        ("3\ndone", None),
    ],
)
def test_the_result_is_what_is_printed_last(output, result):
    assert result_in(output) == result


def test_a_placeholder_may_have_a_format_or_spaces_and_other_braces_stay():
    values = {"x": 1.23456, "k": 7.0, "t": [1.0, 2.0]}
    text = "{x:8.3f}|{ x }|{k:3d}|{t[1]:.1e}|{x:1}|{ print }"
    assert filled(text, values) == "   1.235|1.23456|  7|2.0e+00|{x:1}|{ print }"
