"""The page in a real browser. Run `pytest tests/browser`; it needs Chromium on the PATH."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.benchmarks.questions_models import TUNING
from tests.core.reporting.test_report import HOSTILE, hostile_report
from tests.core.scheduling.test_versions import COARSE, INPUTS, rough
from tests.exact import example
from varred_core import Probability, Problem, Quantile, advise, sweep

WING_TARGETS = Quantile("value", 0.95), "value", Probability("value", above=370)
REPORTS = {
    "race": lambda: advise(example("ruin")["problem"], rtol=0.02, seed=1),
    "strata": lambda: advise(
        example("poisson_mixture")["stratified"], strategy="tree", rtol=1e-4, n=10**5, seed=1
    ),
    "hostile": hostile_report,
    "indices": lambda: advise(Problem(*TUNING["wing weight"], target=WING_TARGETS), n=200, seed=1),
    "versions": lambda: advise(
        Problem(rough, INPUTS, target=Quantile("value", 0.9), cheaper=COARSE), n=100, seed=1
    ),
}


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.mark.parametrize("width", [360, 1280])
@pytest.mark.parametrize("name", REPORTS)
def test_the_page_fits_shows_its_path_and_asks_for_nothing(browser, tmp_path, name, width):
    report, path, events = REPORTS[name](), tmp_path / "report.html", []
    path.write_text(report.to_html(), encoding="utf-8")
    page = browser.new_page(viewport={"width": width, "height": 800})
    for event in ("request", "dialog", "pageerror"):
        page.on(event, lambda what: events.append(getattr(what, "url", what)))
    page.goto(path.as_uri())
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    assert events == [path.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".taken > .leaf").all_inner_texts() == [report.tree["pick"]]
    assert page.locator("svg").count() >= (1 if name == "versions" else 3)
    assert ("error=0.16" in page.inner_text("body")) == (name == "versions")
    assert (HOSTILE in page.inner_text("body")) == (name == "hostile")


@pytest.mark.parametrize("width", [360, 1280])
def test_a_studys_page_gives_its_verdict_table_and_plots(browser, tmp_path, width):
    def shop(rng, staff, rule):
        return {"cost": staff + len(rule) / 50 + rng.normal(), "wait": 12 / staff + rng.normal()}

    scenarios = {"staff": [1, 2, 3, 4], "rule": ["fifo", HOSTILE]}
    study = sweep(shop, scenarios, minimize="cost", require="wait <= 5", seed=1)
    path, events = tmp_path / "study.html", []
    path.write_text(study.to_html(), encoding="utf-8")
    page = browser.new_page(viewport={"width": width, "height": 800})
    for event in ("request", "dialog", "pageerror"):
        page.on(event, lambda what: events.append(getattr(what, "url", what)))
    page.goto(path.as_uri())
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    assert events == [path.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.inner_text(".verdict").startswith("Choose staff=3, rule=fifo:")
    assert page.locator("tr.best td").first.inner_text() == study.best
    assert page.locator("tr.infeasible").count() == 4
    assert page.locator("svg").count() == 4
    assert page.locator("svg", has_text="wait <= 5").count() == 2
    assert HOSTILE in page.inner_text("table")
