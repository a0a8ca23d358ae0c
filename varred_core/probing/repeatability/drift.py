"""Has the run changed the model? Some of the first rows are run again after the last.

A stock that runs out, or a record that is seldom broken, shows in no two calls that are close.
"""

from dataclasses import replace

from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.agreement import same_rows
from varred_core.probing.facts import Facts
from varred_core.probing.probed import ProbedModel
from varred_core.probing.repeatability.on_workers import Baseline
from varred_core.probing.repeatability.same_draws import state_carried


def with_drift(facts: Facts, evaluator: Evaluator) -> Facts:
    """Spends the evaluator's reserve."""
    evaluator.budget.reserve = 0
    systems = (
        replace(system, probed=_checked(system.probed, evaluator)) for system in facts.systems
    )
    return replace(facts, systems=tuple(systems))


def _checked(probed: ProbedModel, evaluator: Evaluator) -> ProbedModel:
    # All are run, so that the evaluations do not depend on which process has changed.
    repeats = [_repeats(baseline, evaluator) for baseline in probed.baselines]
    if all(repeats):
        return probed
    finding = state_carried(probed.kept, "at the end of the run than at its start")
    return replace(probed, findings=(*probed.findings, finding))


def _repeats(baseline: Baseline, evaluator: Evaluator) -> bool:
    """A resumed run has not made the calls that changed the model, so the journal answers."""
    name = f"baseline {baseline.seed} {evaluator.budget.spent}"
    if (known := evaluator.journal.recall(name)) is not None:
        evaluator.count(baseline.evaluations)
        return bool(known)
    try:
        repeats = same_rows(baseline.batch, baseline.run_again(evaluator))
    except (ModelError, ProblemError):
        repeats = False
    evaluator.journal.note(name, lambda: repeats)
    return repeats
