"""Find the plans whose estimate the others contradict."""

import math
from collections.abc import Sequence

from scipy import special

from varred_core.scheduling.race import rules
from varred_core.scheduling.race.trials import Trial
from varred_core.scheduling.stages.reading import Reading

_DECISIVE = 100  # the votes of a sample that is beyond suspicion: more than all others together


def contradicted(trials: Sequence[Trial], trusted: Sequence[Reading]) -> list[Trial]:
    """The trials that the others vote down. If one stands against one, both go."""
    suspects = [trial for trial in trials if trial.reliable or trial.value]
    suspects = [trial for trial in suspects if all(trial.reading is not sure for sure in trusted)]
    removed: list[Trial] = []
    while suspects:
        votes = [_votes_against(trial, suspects, trusted) for trial in suspects]
        if not (most := max(votes)):
            break
        removed += [trial for trial, count in zip(suspects, votes, strict=True) if count == most]
        suspects = [trial for trial in suspects if trial not in removed]
    return removed


def _votes_against(trial: Trial, others: Sequence[Trial], trusted: Sequence[Reading]) -> int:
    """Plans that share a technique share its fault, so they have one vote between them."""
    votes = _DECISIVE * sum(_contradict(trial.reading, reading) for reading in trusted)
    heard = set(trial.plan.names)
    for other in others:
        unrelated = other.reliable and heard.isdisjoint(other.plan.names)
        if unrelated and _contradict(trial.reading, other.reading):
            votes += 1
            heard.update(other.plan.names)
    return votes


def _contradict(first: Reading, second: Reading) -> bool:
    gap = first.estimate.value[0] - second.estimate.value[0]
    variance = first.estimate.variance[0] + second.estimate.variance[0]
    # A sample that a few rows dominate may have missed the rest of its tail.
    enough = 2 * rules.RELIABLE_ROWS
    if not gap**2 > rules.CONTRADICTION**2 * variance or second.support < enough:
        return False  # the intervals are wider still, and take far longer to work out
    a, b = first.targets[0], second.targets[0]
    error = math.hypot(a.half_width, b.half_width) / special.ndtri((1 + first.confidence) / 2)
    if not abs(a.value - b.value) > rules.CONTRADICTION * error + rules.ROUNDING * abs(a.value):
        return False
    return (a.events == 0 and a.value != 0) or first.support >= enough
