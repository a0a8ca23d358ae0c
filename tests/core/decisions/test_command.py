"""`varred sweep`, and its files of scenarios."""

import json
import shlex

import pytest

from tests.core.cli.test_commands import varred
from varred_core import UsageError
from varred_core.cli.scenario_files import read_scenarios

MODEL = """
def simulate(rng, doctors, rate=1.0, rule="fifo"):
    return {"cost": abs(doctors - 3) + rate * rng.random() + (rule == "fifo"), "wait": 9 / doctors}
"""
KNOWN = {"doctors": 1, "arrival_rate": 1.0}


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "clinic.py").write_text(MODEL)
    return path


@pytest.mark.slow
def test_the_verdict_comes_first_and_the_replay_repeats_it(model, tmp_path):
    grid = "--vary", "doctors=2,3,4", "--vary", "rule=fifo,triage", "--set", "rate=2"
    asked = "--minimize", "cost", "--require", "wait <= 2.5", "--indifference", 0.1
    result = varred("sweep", model, *grid, *asked, "--html", tmp_path / "page.html")
    lines = result.stdout.splitlines()
    assert result.exit_code == 0
    assert lines[0].startswith("Choose doctors=4, rule=triage: its cost is")
    assert "<svg" in (tmp_path / "page.html").read_text()
    again = varred(*shlex.split(lines[-1].removeprefix("Replay: varred")))
    assert again.stdout.splitlines()[:9] == lines[:9]


def test_the_table_of_runs_never_overwrites_the_scenarios(model, tmp_path):
    (table := tmp_path / "plans.csv").write_text("doctors\n2\n4\n")
    result = varred("sweep", model, "--scenarios", table, "--rows", table)
    assert (result.exit_code, table.read_text()) == (2, "doctors\n2\n4\n")


def test_scenarios_come_from_a_file_and_an_unmet_indifference_exits_3(model, tmp_path):
    (table := tmp_path / "plans.csv").write_text("Doctors;Rate\n2;0,5\n4;0,5\n")
    asked = "--minimize", "cost", "--indifference", 1e-9, "-n", 60, "--json"
    result = varred("sweep", model, "--scenarios", table, *asked)
    assert result.exit_code == 3
    assert json.loads(result.stdout)["scenarios"][1]["parameters"] == {"doctors": 4, "rate": 0.5}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "--vary NAME=A,B,C or --scenarios FILE"),
        (("--vary", "doctors"), "takes a name and '='"),
        (("--vary", "doctors="), "grid is empty"),
        (("--vary", "doctors=1", "--set", "doctors=2"), "both set and varied"),
        (("--scenarios", "missing.csv"), "missing.csv cannot be read"),
    ],
)
def test_bad_flags_exit_2(model, words, message):
    result = varred("sweep", model, *words)
    assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.parametrize(
    "content",
    [
        b"doctors,arrival_rate\n2,0.5\n3,1.5\n",
        b"\xef\xbb\xbfDoctors;Arrival Rate\r\n2;0,5\r\n;\r\n\r\n3;1,5\r\n",
        b"Plans for March, second draft,,\n\n DOCTORS , arrival_rate,\n2, 0.5,\n03, 1.5,\n",
        "sep=\t\ndoctors\tarrival_rate\n2\t.5\n3.0\t1.5".encode("utf-16"),
    ],
)
def test_a_file_reads_as_people_save_it(tmp_path, content):
    (path := tmp_path / "plans.csv").write_bytes(content)
    expected = [{"doctors": 2, "arrival_rate": 0.5}, {"doctors": 3, "arrival_rate": 1.5}]
    assert repr(read_scenarios(path, KNOWN)) == repr(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("doctors\n", "no scenarios under its header"),
        ("doctors,Doctors\n1,2", "two columns are named 'doctors'"),
        ("doctors,arrival_rate\n2,0,5", "line 2: '5' is in a column with no name"),
        ("doctors;arrival_rate\n2;1,250", "line 2: '1,250' could be read in more than one way"),
        ("doctors\n2\nTotal", "line 3: doctors is 'Total'"),
    ],
)
def test_a_file_that_is_in_doubt_names_its_line(tmp_path, content, message):
    (path := tmp_path / "plans.csv").write_text(content)
    with pytest.raises(UsageError, match=message):
        read_scenarios(path, KNOWN)


def test_a_separator_of_thousands_is_not_read_as_more_scenarios(model):
    result = varred("sweep", model, "--vary", "doctors=1,000,2,000")
    assert (result.exit_code, "no separator" in result.stderr) == (2, True)
