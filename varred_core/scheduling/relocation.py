"""Place a quantile's thresholds anew, by the run's own rows, and restate those rows about them.

A pilot of two dozen rows leaves the thresholds far apart. That is no loss beside plain sampling's
error, but it would be most of what a good fit leaves.
"""

from dataclasses import replace

from varred_core.estimands.estimands import Estimands
from varred_core.probing.facts import Facts
from varred_core.probing.locating import restated
from varred_core.scheduling.stages.one_net import OneNetStage
from varred_core.scheduling.stages.stage import Stage


def located_by(stage: Stage, facts: Facts) -> Estimands | None:
    """None unless a short run has kept all its outputs, and those show every target."""
    is_plain = stage.plan.integrand is facts.integrand
    if not (facts.estimands and isinstance(stage, OneNetStage) and stage.is_whole and is_plain):
        return None
    kept = stage.kept()
    assert kept is not None
    return None if kept.batch.raw is None else facts.estimands.located_in(kept.batch.raw)


def relocated(stage: Stage, facts: Facts) -> tuple[Facts, Stage] | None:
    if (estimands := located_by(stage, facts)) is None:
        return None
    assert facts.located is not None
    facts = restated(facts, replace(facts.located, estimands=estimands), stage.evaluator)
    plan = replace(stage.plan.unfitted, integrand=facts.integrand)
    moved = stage.restated(plan, estimands.derive_again)
    moved.history = dict(list(moved.history.items())[-1:])
    return facts, moved
