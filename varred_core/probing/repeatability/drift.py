"""Has the run changed the model? Some of the first rows are run again after the last.

A stock that runs out, or a record that is seldom broken, shows in no two calls that are close.
"""

from dataclasses import replace

from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.evaluator import Engine
from varred_core.probing.agreement import same_rows
from varred_core.probing.facts import Facts
from varred_core.probing.probed import ProbedModel
from varred_core.probing.repeatability.on_workers import Baseline
from varred_core.probing.repeatability.same_draws import state_carried


def with_drift(facts: Facts, engine: Engine) -> Facts:
    """Spends the engine's reserve."""
    engine.reserve = 0
    systems = (replace(system, probed=_checked(system.probed, engine)) for system in facts.systems)
    return replace(facts, systems=tuple(systems))


def _checked(probed: ProbedModel, engine: Engine) -> ProbedModel:
    # All are run, so that the evaluations do not depend on which process has changed.
    repeats = [_repeats(baseline, engine) for baseline in probed.baselines]
    if all(repeats):
        return probed
    finding = state_carried(probed.kept, "at the end of the run than at its start")
    return replace(probed, findings=(*probed.findings, finding))


def _repeats(baseline: Baseline, engine: Engine) -> bool:
    """A resumed run has not made the calls that changed the model, so the journal answers."""
    name = f"baseline {baseline.seed} {engine.spent}"
    if (known := engine.journal.recall(name)) is not None:
        engine.charge(baseline.evaluations)
        return bool(known)
    try:
        repeats = same_rows(baseline.batch, baseline.run_again(engine))
    except (ModelError, ProblemError):
        repeats = False
    engine.journal.note(name, lambda: repeats)
    return repeats
