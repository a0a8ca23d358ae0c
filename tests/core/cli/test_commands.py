import json
import os
import pty
import shlex
import signal
import subprocess
import sys
from importlib import metadata

import pytest
from typer.testing import CliRunner

from tests.exact import BRIDGE_MEAN, EXAMPLES
from varred_core.cli.commands import app

BRIDGE = str(EXAMPLES / "bridge.py")
SIMULATE = "def simulate(rng):\n    return rng.random()\n"
COMMAND = [sys.executable, "-m", "varred_core"]


def varred(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def process(*arguments, **environment):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, env=os.environ | environment, timeout=120)


@pytest.fixture
def write(tmp_path):
    def write(content, name="problem.py"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def test_the_report_fits_a_screen_and_answers_in_order():
    result = varred("advise", BRIDGE, "--seed", 1)
    lines = result.stdout.splitlines()
    headings = [line.split()[0] for line in lines if not line.startswith(" ")]
    assert result.exit_code == 0
    assert headings == ["Estimate", "Tree", "Plan", "Gain", "Noise", "Replay"]
    assert len(lines) <= 24
    assert all(len(line) <= 80 and line == line.rstrip() for line in lines[:-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit", [("-n", "1e4"), ("--seconds", 0.2), ("--use", "stratification:bins=3", "-n", 999)]
)
def test_the_printed_command_replays_the_run(limit):
    first = json.loads(varred("advise", BRIDGE, "--json", *limit).stdout)
    again = json.loads(varred(*shlex.split(first["command"])[1:], "--json").stdout)
    assert again["targets"] == first["targets"]
    assert abs(first["estimate"] - BRIDGE_MEAN) < 0.1


@pytest.mark.slow
def test_compare_says_which_is_greater():
    queue = EXAMPLES / "single_server.py"
    assert (
        "first system is greater"
        in varred("compare", queue, f"{queue}:faster", "-n", 2000, "--seed", 1).stdout
    )


def test_two_problems_keep_their_own_siblings(write):
    for folder, value in (("a", 1), ("b", 3)):
        write(f"VALUE = {value}", f"{folder}/own_setting.py")
    files = [
        write(
            "from own_setting import VALUE\nsimulate = lambda rng: VALUE * rng.random()",
            f"{f}/p.py",
        )
        for f in "ab"
    ]
    assert json.loads(varred("compare", *files, "--json", "--seed", 1).stdout)[
        "estimate"
    ] == pytest.approx(-1, rel=0.01)


@pytest.mark.slow
def test_an_unmet_tolerance_exits_3_with_the_report():
    result = varred("advise", BRIDGE, "--rtol", 1e-9, "-n", 1000)
    assert (result.exit_code, result.stdout.split()[0]) == (3, "Estimate")
    assert "not-converged" in result.stderr


def test_a_dry_run_gives_a_projection():
    result = varred("advise", BRIDGE, "--rtol", 1e-6, "--dry-run")
    assert result.exit_code == 0
    assert "Projected" in result.stdout


TWO = (
    "from varred_core import Problem\nnear = Problem(lambda rng: 1)\nfar = Problem(lambda rng: 2)\n"
)
INVALID = {
    "syntax": ("def f(:\n", "", "SyntaxError"),
    "import": ("import no_such_module\n", "", "no_such_module"),
    "exits": ("raise SystemExit(0)\n", "", "SystemExit"),
    "nothing": ("x = 1\n", "", "defines no problem"),
    "several": (TWO, "", "several problems: near, far"),
    "name": (TWO, ":naer", "Did you mean 'near'?"),
    "not a problem": ("problem = 3\n", "", "Expected a Problem"),
    "unfrozen": (
        "from scipy import stats\nfrom varred_core import *\n"
        "problem = Problem(lambda x: x, {'x': stats.norm})",
        "",
        "not frozen",
    ),
    "shape": ("def simulate(rng):\n    return rng.random(rng.integers(1, 9))\n", "", "shape"),
    "utf-16": (SIMULATE.encode("utf-16"), "", "UTF-8"),
    "undeclared encoding": (b"name = '\xe9'\n", "", "SyntaxError"),
}


@pytest.mark.parametrize(("source", "suffix", "words"), INVALID.values(), ids=INVALID)
def test_an_invalid_file_gets_one_message_and_exit_2(write, source, suffix, words):
    result = varred("advise", f"{write(source)}{suffix}")
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert "varred_core/" not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["advise", EXAMPLES / "brigde.py"], "Did you mean 'bridge.py'?"),
        (["advise", EXAMPLES], "is a folder"),
        (["advise", BRIDGE, "--rtol", "-1"], "rtol must be"),
        (["advise", BRIDGE, "--html", BRIDGE], "would overwrite"),
        (["advise", BRIDGE, "--html", EXAMPLES / "nowhere" / "r.html"], "cannot write"),
        (["example", "brige"], "Did you mean 'bridge'?"),
        (["check", "sobel"], "Did you mean 'sobol'?"),
    ],
)
def test_wrong_usage_exits_2(arguments, words):
    result = varred(*arguments)
    assert result.exit_code == 2
    assert words in result.stderr


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf" + SIMULATE.encode(),
        SIMULATE.replace("\n", "\r\n"),
        b"# coding: latin-1\nname = '\xe9'\n" + SIMULATE.encode(),
        "from a_sibling import simulate\nif __name__ == '__main__':\n    raise SystemExit('ran')\n",
        "from __future__ import annotations\nimport dataclasses\n"
        "@dataclasses.dataclass\nclass A:\n    x: int\n" + SIMULATE,
    ],
    ids=["bom", "crlf", "legacy", "sibling", "dataclass"],
)
def test_a_file_loads_as_python_would_load_it(write, content):
    write(SIMULATE, "my models/a_sibling.py")
    result = varred(
        "advise", write(content, "my models/a problem.py"), "-n", 500, "--json", "--seed", 1
    )
    assert json.loads(result.stdout)["estimate"] == pytest.approx(0.5, abs=0.05)


def test_a_failing_model_shows_its_own_frames_and_exits_1(write):
    result = varred(
        "advise", write("def inner():\n    return 1 / 0\ndef simulate(rng):\n    return inner()\n")
    )
    assert result.exit_code == 1
    assert "in inner" in result.stderr
    assert "ZeroDivisionError" in result.stderr
    assert "varred_core" not in result.stderr


def test_strict_exits_1_on_a_refutation(write):
    source = (EXAMPLES / "bridge_control.py").read_text().replace("mean=1.0", "mean=1.2")
    result = varred("advise", write(source), "--strict", "--seed", 1)
    assert result.exit_code == 1
    assert "refuted" in result.stderr


@pytest.mark.slow
def test_what_the_model_prints_goes_to_standard_error(write):
    path = write(
        "import os\nprint('loading')\ndef simulate(rng):\n"
        "    os.write(1, b'raw')\n    return rng.random()\n"
    )
    result = process("advise", path, "-n", 50, "--json")
    assert json.loads(result.stdout)["evaluations"] <= 50
    assert b"loading" in result.stderr
    assert b"raw" in result.stderr


@pytest.mark.slow
def test_names_stay_text_in_an_ascii_pipe(write):
    path = write("def simulate(rng):\n    return {'[red]é\\x1b[2J': rng.random()}\n")
    result = process(
        "advise", path, "-n", 100, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0", NO_COLOR="1"
    )
    assert result.returncode == 0
    assert rb"[red]\xe9\x1b[2J" in result.stdout
    assert result.stdout.isascii()
    assert b"\x1b" not in result.stdout


@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_keeps_the_estimate():
    terminal, device = pty.openpty()
    command = [*COMMAND, "advise", BRIDGE, "--use", "plain", "--seconds", "60", "--json"]
    with subprocess.Popen(
        [*command, "--seed", "1"],
        stdout=subprocess.PIPE,
        stderr=device,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as running:
        os.close(device)
        shown = b""
        while b"evaluations" not in shown:
            shown += os.read(terminal, 4096)
        running.send_signal(signal.SIGINT)
        report = json.loads(running.stdout.read())
    os.close(terminal)
    assert running.returncode == 130
    assert [each["code"] for each in report["warnings"]] == ["interrupted"]
    # How many rows were done by then depends on the machine.
    assert abs(report["estimate"] - BRIDGE_MEAN) < 4 * report["stderr"] < BRIDGE_MEAN / 2


def test_help_imports_no_numerical_library():
    imported = process("--help", PYTHONPROFILEIMPORTTIME="1").stderr.decode()
    assert "typer" in imported
    assert "numpy" not in imported


def test_examples_are_listed_and_printed():
    assert "single_server" in varred("example").stdout
    assert varred("example", "bridge").stdout == (EXAMPLES / "bridge.py").read_text()


def test_plugins_are_listed_with_their_origin():
    listing = json.loads(varred("plugins", "--json").stdout)
    sobol = next(each for each in listing["techniques"] if each["name"] == "sobol")
    assert sobol["origin"].startswith("varred ")
    assert listing["failed"] == []
    assert "cross-entropy" in varred("plugins").stdout


def test_the_version_is_the_installed_one():
    result = varred("--version")
    assert (result.exit_code, result.stdout) == (0, f"varred {metadata.version('varred')}\n")


@pytest.mark.slow
def test_what_a_model_prints_on_a_worker_stays_out_of_the_json(write):
    noisy = write("def simulate(rng):\n    print('noise')\n    return rng.random()\n")
    result = process("advise", noisy, "-n", 200, "--workers", 2, "--json")
    assert json.loads(result.stdout)["evaluations"] <= 200
    assert b"noise" in result.stderr


def test_constant_seeds_can_be_varied(write):
    seeded = write("import random\ndef simulate():\n    return random.Random(1).random()\n")
    report = json.loads(
        varred("advise", seeded, "-n", 400, "--seed", 1, "--vary-seeds", "--json").stdout
    )
    assert abs(report["estimate"] - 0.5) < 4 * report["stderr"]
    assert "--vary-seeds" in report["command"]
