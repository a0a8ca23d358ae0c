import json
import re
from pathlib import Path

import pytest
from scipy import stats

from tests.exact import bridge, example
from varred_core import Auxiliary, Problem, Report, UsageError, advise
from varred_core.reporting.numbers import with_error

HOSTILE = "<script>alert(1)</script>$\\frac$"
SAVED = sorted((Path(__file__).parent / "saved").glob("*.json"))


def hostile_report():
    def simulate(rng, n):
        y = rng.poisson(2, n)
        return {HOSTILE: y + rng.random(n), HOSTILE + "2": y}

    known = Auxiliary(HOSTILE + "2", distribution=stats.poisson(2))
    return advise(Problem(simulate, auxiliary=[known]), strategy="tree", n=5000, seed=1)


@pytest.mark.parametrize(
    ("value", "half_width", "shown"),
    [
        (0.92986111, 0.00078, ("0.92986", "0.00078")),
        (1234.5678, 23.4, ("1235", "23")),
        (1e9 + 0.12345, 0.02, ("1000000000.123", "0.020")),
        (3.92593e-9, 1.2e-11, ("3.926e-09", "1.2e-11")),
        (-0.00001, 0.02, ("0.000", "0.020")),
        (9.2986e199, 3e196, ("9.2986e+199", "3.0e+196")),
    ],
)
def test_only_the_digits_that_mean_something_are_shown(value, half_width, shown):
    assert with_error(value, half_width) == shown


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_saved_report_opens_whole(path):
    content = json.loads(path.read_text()) | {"from a later version": [1]}
    report = Report.from_dict(content)
    assert report.to_dict() == content
    assert report.plan[0] in str(report)
    assert report.plan[0] in report.to_html()


@pytest.mark.parametrize(
    ("content", "words"),
    [({}, "not a varred report"), ({"schema": 2}, "Upgrade"), ({"schema": 1}, "lacks")],
)
def test_what_is_not_a_report_is_refused(content, words):
    with pytest.raises(UsageError, match=words):
        Report.from_dict(content)


def test_users_names_stay_text_in_the_page():
    page = hostile_report().to_html()
    assert "<script" not in page
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("problem", "options", "figures"),
    [
        (bridge(), {"use": "antithetic", "n": 20_000}, 3),
        (example("bridge_control")["problem"], {"strategy": "tree", "n": 20_000}, 3),
        (bridge(), {"dry_run": True, "use": "sobol"}, 1),
        (bridge(), {"n": 1}, 0),
    ],
)
def test_the_page_holds_its_figures_and_refers_to_nothing_outside(problem, options, figures):
    report = advise(problem, seed=1, **options)
    page = report.to_html()
    assert page.count("<svg") == figures
    assert not re.search(r"https?:|src=", page)
    assert "<html" not in report._repr_html_()
