"""The advisor's steps, from the first probe to the last round."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from varred_core.capture.leftovers import leaving_no_proxies
from varred_core.capture.lineages import Tangled
from varred_core.errors import Refuted
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.declarations.monotonicity import declared_monotone, with_monotonicity
from varred_core.probing.declarations.surviving import with_declarations
from varred_core.probing.facts import Facts
from varred_core.probing.first_calls import probe_models
from varred_core.probing.first_look import first_look, known_rows, with_survey
from varred_core.probing.locating import about_outputs, with_estimands
from varred_core.probing.rare_targets import parted
from varred_core.probing.repeatability.drift import with_drift
from varred_core.problems.problem import Problem
from varred_core.scheduling.choice import Choice, choices
from varred_core.scheduling.main_run import ChooseAgain, run_to_goals
from varred_core.scheduling.outcome import Outcome
from varred_core.scheduling.request import Request
from varred_core.scheduling.sensitivity.analysis import Analysis
from varred_core.scheduling.separate_runs import in_turns
from varred_core.scheduling.tree import asks_for_monotonicity
from varred_core.scheduling.versions.advisor import Advisor
from varred_core.scheduling.versions.own_output import own_output
from varred_core.scheduling.whole_calls import in_whole_calls


def consult(
    problems: Sequence[Problem], request: Request, evaluator: Evaluator
) -> Iterator[Outcome]:
    """The outcome after each step, so that a call that is cut short still has one to report."""
    with leaving_no_proxies([problem.model for problem in problems]):
        try:
            yield from _steps(problems, request, evaluator)
        except Tangled:
            yield from _steps(problems, request, evaluator, tangled=True)


def _steps(
    problems: Sequence[Problem], request: Request, evaluator: Evaluator, *, tangled: bool = False
) -> Iterator[Outcome]:
    models = probe_models([*map(about_outputs, problems)], evaluator, tangled=tangled)
    if request.checkpoint is not None and not tangled:
        evaluator.journal = request.checkpoint.journal(known_rows(models), evaluator.budget)
    evaluator.budget.reserve = sum(
        baseline.evaluations for model in models for baseline in model.baselines
    )
    models = [
        in_whole_calls(each, request, evaluator, alone=len(models) == 1)
        if each.problem.size
        else each
        for each in models
    ]
    facts = first_look(models, evaluator)
    if not any(problem.needs_estimands for problem in problems):
        yield Outcome(facts)
    facts, story = with_declarations(with_survey(facts, evaluator), evaluator), None
    if (own := own_output(facts, request)) or problems[0].cheaper:
        try:
            story = yield from Advisor(problems[0], facts, request, own).outcomes()
            if story is None:
                return
        except Refuted as refutation:
            facts = facts.without(refutation)
        if own is not None:  # it has had its trial, within the budget
            facts = replace(facts, variables=(own.variable.without(own.declaration),))
    facts = with_estimands(facts, problems, evaluator)
    for outcome in _in_runs(facts, request, evaluator):
        yield (outcome := replace(outcome, versions=story))
    if evaluator.budget.reserve and not request.dry_run:
        yield replace(outcome, facts=with_drift(outcome.facts, evaluator))


def _in_runs(facts: Facts, request: Request, evaluator: Evaluator) -> Iterator[Outcome]:
    """One, unless later targets are rare events."""
    may_part = request.is_free and not (request.dry_run or request.sensitivity)
    if may_part and (parts := parted(facts)):
        return in_turns(facts, parts, partial(_by_itself, request), evaluator)
    return _by_itself(request, facts, evaluator)


def _by_itself(request: Request, facts: Facts, evaluator: Evaluator) -> Iterator[Outcome]:
    failures: Mapping[str, Exception] = {}
    while True:  # again whenever the plan proves to rest on something false
        facts = _ready_for_the_tree(facts, evaluator)
        yield Outcome(facts)
        try:
            for choice in choices(facts, request, failures, evaluator):
                yield Outcome(facts, choice)
            if not request.dry_run:
                yield from _run(facts, choice, request, evaluator)
            return
        except Refuted as refutation:
            if refutation.declaration in facts.refuted_declarations:
                raise
            facts = facts.without(refutation)
        except ChooseAgain as again:
            facts, failures = again.facts, again.failures


def _run(facts: Facts, choice: Choice, request: Request, evaluator: Evaluator) -> Iterator[Outcome]:
    """The main run, with the Sobol' indices."""
    analysis = Analysis(facts, request, evaluator).before_the_run(choice)
    for outcome in run_to_goals(facts, choice, request, evaluator):
        yield outcome
    assert outcome.choice is not None
    indices = replace(analysis, facts=outcome.facts).after_the_run(outcome.choice)
    yield replace(outcome, indices=indices)


def _ready_for_the_tree(facts: Facts, evaluator: Evaluator) -> Facts:
    """A declaration is tested whether or not the tree comes to it."""
    wanted = declared_monotone(facts) or asks_for_monotonicity(facts)
    return with_monotonicity(facts, evaluator) if wanted and facts.monotonicity is None else facts
