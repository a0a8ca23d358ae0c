"""The report as HTML that needs no network and no script."""

from functools import cache

import jinja2

from varred_core.reporting import figures, numbers, sentences, versions
from varred_core.reporting.contents import Contents
from varred_core.scheduling.tree import BRANCHES, ROOT


def page(report: Contents) -> str:
    return template("page.html").render(report=report, whole_page=True)


def fragment(report: Contents) -> str:
    """The same without the document around it, for a notebook."""
    return template("page.html").render(report=report, whole_page=False)


@cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    helpers = {"figures": figures, "numbers": numbers, "say": sentences, "versions": versions}
    return environment.get_template(name, globals={**helpers, "branches": BRANCHES, "root": ROOT})
