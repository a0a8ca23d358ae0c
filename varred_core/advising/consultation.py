"""The advisor's steps, from the first probe to the last round."""

from collections.abc import Iterator, Mapping, Sequence

from varred_core.advising.main_run import PlanFailed, run_to_goal
from varred_core.advising.outcome import Outcome
from varred_core.choosing.choice import choices
from varred_core.choosing.tree import asks_for_monotonicity
from varred_core.errors import Refuted
from varred_core.probing.declarations import with_declarations
from varred_core.probing.facts import Facts
from varred_core.probing.first_look import first_look
from varred_core.probing.monotonicity import declared_monotone, with_monotonicity
from varred_core.problems.problem import Problem
from varred_core.running.engine import Engine
from varred_core.running.request import Request


def consult(problems: Sequence[Problem], request: Request, engine: Engine) -> Iterator[Outcome]:
    """The outcome after each step, so that a call that is cut short still has one to report."""
    facts = first_look(problems, request, engine)
    yield Outcome(facts)
    facts = with_declarations(facts, engine)
    failures: Mapping[str, Exception] = {}
    while True:  # again whenever the plan proves to rest on something false
        facts = _ready_for_the_tree(facts, engine)
        yield Outcome(facts)
        try:
            for choice in choices(facts, request, failures, engine):
                yield Outcome(facts, choice)
            if not request.dry_run:
                yield from run_to_goal(facts, choice, request, engine)
            return
        except Refuted as refutation:
            if refutation.declaration in facts.refuted_declarations:
                raise
            facts = facts.without(refutation)
        except PlanFailed as failed:
            failures = failed.failures


def _ready_for_the_tree(facts: Facts, engine: Engine) -> Facts:
    """A declaration is tested whether or not the tree comes to it."""
    wanted = declared_monotone(facts) or asks_for_monotonicity(facts)
    return with_monotonicity(facts, engine) if wanted and facts.monotonicity is None else facts
