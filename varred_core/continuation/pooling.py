"""Independent stages as one answer, and what they leave of a goal. Each stage is a report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.evaluation.checkpoints.checkpoint import Checkpoint
from varred_core.evaluation.goal import Goal
from varred_core.reporting.contents import Note, strict_json
from varred_core.reporting.report import Report
from varred_core.scheduling.stages.reading import SMALL_SAMPLE
from varred_core.scheduling.stages.sequences import LEAST_REPLICATES

_CLEARLY_NARROWER = 0.8
"""Weights by precision favour a stage whose variance came out low, so they must gain this much."""

_LEAST_SHARE = 1 / 16  # of the stored work: less would narrow the interval by under 3%
_LEAST = 10  # evaluations, which the first calls may take
_MOST_LOOSENING = 3.0  # a much shorter stage would have too few rows to judge itself by
_SPARE_WIDTH = 0.03  # the pooled estimate moves, and with it a relative tolerance
_UNRELIABLE = "heavy-tail", "weights-degenerate", "state-carried"
_OF_THE_MODEL = "declaration-refuted", "outside-randomness", "unseen-event", "runs-failed"
_WORTH_REPEATING = *_UNRELIABLE, *_OF_THE_MODEL
_OF_THE_SAMPLE = "small-sample", "few-events", "no-events", "constant-output"
_OF_THE_GOAL = "not-converged", "mean-near-zero"


def remainder(goal: Goal, checkpoint: Checkpoint) -> Goal | None:
    """What one more stage must reach; None if there is no need of one, or no room."""
    if not (stages := _reports_in(checkpoint)):
        return goal
    known = pooled(stages, goal)
    shortfall = _shortfall(known.targets, goal)
    n = goal.n and goal.n - known.evaluations
    seconds = goal.seconds and goal.seconds - known.seconds
    least = max(min(2 * SMALL_SAMPLE, known.evaluations), _LEAST_SHARE * known.evaluations, _LEAST)
    is_spent = n is not None and n < least
    is_late = seconds is not None and seconds < _LEAST_SHARE * known.seconds
    if shortfall <= 1 or is_spent or is_late:
        return None
    # Precisions add: 1 / tolerance^2 = 1 / (known width)^2 + 1 / (new width)^2.
    loosening = min((1 - shortfall**-2) ** -0.5, _MOST_LOOSENING)
    loosening = max(loosening * (1 - _SPARE_WIDTH - 2 * (goal.rtol or 0)), 1)
    rtol, atol = (tolerance and tolerance * loosening for tolerance in (goal.rtol, goal.atol))
    return replace(goal, rtol=rtol, atol=atol, n=n, seconds=seconds)


def with_closed_stages(report: Report | None, checkpoint: Checkpoint, goal: Goal) -> Report:
    """The open stage's report, if there is one, with all the work that came before it."""
    if report is not None and not checkpoint.stages:
        return report
    closed = _reports_in(checkpoint)
    whole = pooled([*closed, report] if report else closed, goal)
    left_out = [
        Note(
            code="work-left-out",
            message=f"The checkpoint holds work of another version, but {stage.left_out}. "
            "It is not in the estimate, and does not count toward the budget.",
        )
        for stage in checkpoint.stages
        if stage.left_out
    ]
    stored = sum(stage.evaluations for stage in closed)
    addition = f" Of the evaluations, {stored:,} were stored earlier, and are pooled with the rest."
    replay = {
        key: value for key, value in whole.replay.items() if key not in (*vars(goal), "timing")
    }
    replay |= {key: value for key, value in vars(goal).items() if value is not None}
    return replace(
        whole,
        reason=whole.reason + addition * bool(report and stored),
        warnings=whole.warnings + left_out,
        replay=replay | {"checkpoint": str(checkpoint.path)},
    )


def _reports_in(checkpoint: Checkpoint) -> list[Report]:
    return [Report.from_dict(stage.report) for stage in checkpoint.stages if stage.report]


def pooled(stages: Sequence[Report], goal: Goal) -> Report:
    """The figures are those of all the stages; the plan and its story are the largest one's."""
    last = stages[-1]
    targets = {
        name: _pooled_target([stage for stage in stages if name in stage.targets], name, goal)
        for name in last.targets
    }
    warnings = _pooled_warnings(stages)
    is_sound = not any(note["code"] in (*_UNRELIABLE, "interrupted") for note in warnings)
    converged = (is_sound and _shortfall(targets, goal) <= 1) if goal.has_tolerance else None
    if converged is False:
        unmet = Note(code="not-converged", message="The tolerance was not met.")
        warnings += [note for note in last.warnings if note["code"] in _OF_THE_GOAL] or [unmet]
    first = next(iter(targets.values()))
    low, high = first["interval"] or (0, 0)
    greater = "first" if low > 0 else "second" if high < 0 else None
    return replace(
        _largest(stages),
        tips=last.tips,
        **first,
        targets=targets,
        confidence=goal.confidence,
        converged=converged,
        comparison=last.comparison and last.comparison | {"greater": greater},
        evaluations=sum(stage.evaluations for stage in stages),
        seconds=sum(stage.seconds for stage in stages),
        warnings=warnings,
    )


def _largest(stages: Sequence[Report]) -> Report:
    return max(reversed(stages), key=lambda stage: stage.evaluations)


def _pooled_warnings(stages: Sequence[Report]) -> list[Note]:
    """What makes any stage unreliable is said of all. What is said of a sample is the largest's."""
    last, largest = stages[-1], _largest(stages)
    dropped = _OF_THE_GOAL + _OF_THE_SAMPLE * (last is not largest)
    warnings = [note for note in last.warnings if note["code"] not in dropped]
    for stage in stages[:-1]:
        carried = {*_WORTH_REPEATING, *_OF_THE_SAMPLE * (stage is largest)}
        carried -= {note["code"] for note in warnings}
        warnings += [
            Note(code=note["code"], message=f"In a stored stage: {note['message']}")
            for note in stage.warnings
            if note["code"] in carried
        ]
    return warnings


def _pooled_target(stages: Sequence[Report], name: str, goal: Goal) -> dict[str, Any]:
    bounded = [stage for stage in stages if stage.targets[name]["interval"]]
    if not bounded:
        return _largest(stages).targets[name]
    values, errors, ends = (
        np.array([stage.targets[name][key] for stage in bounded], float)
        for key in ("estimate", "stderr", "interval")
    )
    stretches = np.array([_stretch(stage.confidence, goal.confidence) for stage in bounded])
    margins = np.abs(ends.T - values) * stretches  # (2, stages): below and above
    widths = margins.max(axis=0)

    def width(weights: Array) -> float:
        return max(math.hypot(*weights * side) for side in margins)

    by_size = np.array([stage.evaluations for stage in bounded], float)
    by_precision = np.array([(widths.min() / each) ** 2 if each else 1.0 for each in widths])
    # An interval that ends at its estimate, or at whole numbers, is of a quantile among atoms or of
    # an event not yet seen. Such errors do not average out, so one stage speaks for all.
    if ((margins.min(axis=0) == 0) | (ends % 1 == 0).all(axis=1)).all():
        by_size, by_precision = np.eye(len(bounded))[[by_size.argmax(), widths.argmin()]]
    by_size, by_precision = by_size / by_size.sum(), by_precision / by_precision.sum()
    is_needed = width(by_precision) <= _tolerance(by_precision @ values, goal) < width(by_size)
    is_better = width(by_precision) < _CLEARLY_NARROWER * width(by_size)
    weights = by_precision if is_needed or is_better else by_size
    value, (below, above) = weights @ values, (math.hypot(*weights * side) for side in margins)
    stderr, interval = math.hypot(*weights * errors), [value - below, value + above]
    return dict(strict_json({"estimate": value, "stderr": stderr, "interval": interval}))


def _stretch(stored: float, wanted: float) -> float:
    """Of a margin, from one confidence to another: the larger of what few and many units need."""
    levels = (1 + np.array([wanted, stored])) / 2
    quantiles = special.ndtri(levels), special.stdtrit(LEAST_REPLICATES - 1, levels)
    return float(max(new / old for new, old in quantiles))


def _tolerance(estimate: float, goal: Goal) -> float:
    return float(goal.tolerance(np.array(estimate), np.array(1.0)))


def _shortfall(targets: dict[str, dict[str, Any]], goal: Goal) -> float:
    """How many times too wide the worst interval is."""

    def of(estimate: float, interval: list[float] | None, **_: Any) -> float:
        if interval is None or not (tolerance := _tolerance(estimate, goal)):
            return math.inf
        return max(estimate - interval[0], interval[1] - estimate) / tolerance

    return max(of(**target) for target in targets.values())
