"""A study as HTML that needs no network and no script."""

from varred_core.reporting.page import template
from varred_core.reporting.studies import plots, sentences
from varred_core.reporting.studies.contents import StudyContents


def page(study: StudyContents, *, whole: bool) -> str:
    """Unless it is `whole`, it lacks the document around it, for a notebook."""
    return template("studies/page.html").render(
        study=study, whole_page=whole, say=sentences, plots=plots.plots(study)
    )
