"""Find the plans whose pilot estimate the others contradict."""

import math
from collections.abc import Sequence

from scipy import special

from varred_core.choosing.trials import RELIABLE_ROWS, Trial
from varred_core.running.reading import Reading


def dissenters(trials: Sequence[Trial], survey: Reading) -> list[Trial]:
    """The trials whose estimate contradicts the others'.

    Plans that share a technique share its fault, so they count as one witness. Plain sampling is
    beyond suspicion. If one witness stands against one, both go.
    """
    suspects = [each for each in trials if each.reliable or (each.plan.techniques and each.value)]
    removed: list[Trial] = []
    while suspects:
        against = [_witnesses_against(each, suspects, survey) for each in suspects]
        if not (most := max(against)):
            break
        removed += [each for each, count in zip(suspects, against, strict=True) if count == most]
        suspects = [each for each in suspects if each not in removed]
    return removed


def _witnesses_against(trial: Trial, others: Sequence[Trial], survey: Reading) -> int:
    if not trial.plan.techniques:
        return 0
    count = 100 * _contradict(trial.reading, survey)
    used = {each.name for each in trial.plan.techniques}
    for other in others:
        names = {each.name for each in other.plan.techniques}
        if other.reliable and not names & used and _contradict(trial.reading, other.reading):
            count += 1 if names else 100
            used |= names
    return count


def _contradict(first: Reading, second: Reading) -> bool:
    a, b = first.targets[0], second.targets[0]
    errors = math.hypot(a.half_width, b.half_width) / special.ndtri((1 + first.confidence) / 2)
    if not abs(a.value - b.value) > 6 * errors + 1e-9 * abs(a.value):
        return False
    # A sample that a few rows dominate may have missed the rest of its tail.
    constant = a.events == 0 and a.value != 0
    return (constant or first.support >= 2 * RELIABLE_ROWS) and second.support >= 2 * RELIABLE_ROWS
