"""A histogram of the first target's output, and where its targets lie in it."""

import math
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimand import Chance, Mean
from varred_core.estimands.quantiles import QuantileAtThresholds, ShortfallAtThresholds
from varred_core.scheduling.request import Request
from varred_core.scheduling.result import Result
from varred_core.scheduling.sensitivity.analysis import fair_stage

_MOST_BINS, _MOST_MARKS = 40, 8
_IN_A_TAIL = Chance, QuantileAtThresholds, ShortfallAtThresholds


def distribution_of(result: Result, request: Request) -> dict[str, Any] | None:
    """Where a target is more than a mean, or the indices were asked for."""
    facts, located = result.facts, result.located
    stage = fair_stage(facts, result.stage, result.outcome.choice)
    kept = stage.kept() if stage and (located or request.sensitivity) else None
    if located is None:
        if not kept or facts.is_probability(facts.targets[0]):
            return None
        return _histogram(kept.batch.values[:, 0] * result.units[0], {facts.targets[0]: None})
    estimands = located.estimands.by_name
    tails = {name: each for name, each in estimands.items() if isinstance(each, _IN_A_TAIL)}
    if not tails:
        return None
    output, pilot = next(iter(tails.values())).output, located.outputs
    raw = kept.batch.raw if kept else None
    sample = raw if raw is not None and len(raw) > len(pilot) else pilot.batch.values
    marks = {
        name: each.threshold if isinstance(each, Chance) else None
        for name, each in (tails | dict(estimands)).items()
        if isinstance(each, (*_IN_A_TAIL, Mean)) and each.output == output
    }
    return _histogram((sample * pilot.units)[:, output], marks)


def _histogram(sample: Array, marks: dict[str, float | None]) -> dict[str, Any]:
    """A mark of None lies at its target's estimate."""
    counts, edges = np.histogram(sample, min(math.isqrt(len(sample)) + 1, _MOST_BINS))
    shown = dict(list(marks.items())[:_MOST_MARKS])
    return {
        "target": next(iter(marks)),
        "edges": edges,
        "shares": counts / len(sample),
        "marks": shown,
    }
