"""The manual's examples run, and its lists are complete."""

import re
import shlex

import numpy as np
import pytest
from typer.testing import CliRunner

import varred_core
from tests.exact import EXAMPLES, ROOT, assert_near, bridge, example
from varred_core import advise
from varred_core.cli.commands import app
from varred_core.problems.loading import load_problems
from varred_core.techniques.registry import Registry

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = {page.stem: page.read_text(encoding="utf-8") for page in PAGES}


@pytest.mark.parametrize("page", [name for name, text in MANUAL.items() if "```python" in text])
def test_a_pages_examples_run_in_order(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", MANUAL[page], re.DOTALL))
    assert "assert" in code
    exec(compile(code, page, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", [name for name, text in MANUAL.items() if "```console" in text])
def test_a_sample_output_is_that_of_its_command(page, monkeypatch):
    def timeless(text):
        return re.sub(r"in [\d.]+ m?s|[\d,.e+]+x in time", "", " ".join(text.split()))

    monkeypatch.chdir(ROOT)
    for command, shown in re.findall(
        r"```console\n\$ varred (.*?)\n(.*?)```", MANUAL[page], re.DOTALL
    ):
        assert timeless(CliRunner().invoke(app, shlex.split(command)).stdout) == timeless(shown)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs_without_a_warning(path):
    report = advise(*load_problems(str(path)), rtol=0.02, seed=1)
    assert report.converged
    assert {each["code"] for each in report.warnings} <= {"timing-decided"}


def test_a_simpy_model_runs_unchanged_under_a_design():
    # The same 20 waits by Lindley's recursion, with an error far below the model's.
    rng, wait, total = np.random.default_rng(1), 0.0, 0.0
    for _ in range(19):
        wait = np.maximum(wait + rng.exponential(0.8, 10**6) - rng.exponential(1.0, 10**6), 0)
        total += wait.mean()
    report = advise(example("simpy_bank")["simulate"], use="sobol", n=4500, seed=1)
    assert_near(report, total / 20)
    assert report.variance_ratio > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]+)", MANUAL[page.stem])
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_warning_code_is_explained():
    source = "".join(path.read_text() for path in (ROOT / "varred_core").rglob("*.py"))
    codes = set(
        re.findall(
            r'(?:yield \(?|Finding\()\s*"([a-z]+(?:-[a-z]+)+|interrupted|vectorize)",', source
        )
    )
    assert len(codes) >= 20
    assert [code for code in codes if f"`{code}`" not in MANUAL["warnings"]] == []


def test_every_public_name_report_key_and_technique_is_documented():
    def missing(names, text):
        return [name for name in names if not re.search(rf"`{name}\b", text)]

    assert missing(varred_core.__all__, MANUAL["reference"] + MANUAL["plugins"]) == []
    assert missing(advise(bridge(), n=100).to_dict(), MANUAL["reference"]) == []
    assert (
        missing(
            [k for k, v in Registry().origins.items() if v.startswith("varred ")],
            MANUAL["techniques"],
        )
        == []
    )
