"""Does each input move the target one way only?"""

import math
from dataclasses import replace

import numpy as np

from varred_core.errors import Refuted
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.points import Points
from varred_core.models.batches import BatchMeans
from varred_core.models.integrand import Integrand
from varred_core.probing.experiments import affordable_rows, signal
from varred_core.probing.facts import Facts, Monotonicity

_PAIRS_PER_INPUT = 8  # an input that moves the target both ways shows it in all but 1 of 128 tries
_FEWEST_PAIRS, _USUAL_PAIRS, _MOST_PAIRS = 4, 128, 512
_SHARE_OF_RUN = 1 / 40
_PROBES_SHARE = 0.035  # of the budget, for all probes together


def with_monotonicity(facts: Facts, evaluator: Evaluator) -> Facts:
    declared = declared_monotone(facts)
    if declared is not None and not declared:
        return replace(facts, monotonicity=Monotonicity(False, "declared not monotone"))
    probed, reversal = _probe(facts, evaluator)
    # With correlated inputs, one coordinate moves several of them at once.
    separate = all(part.law is None or part.law.independent for part in facts.integrand.segments)
    if declared and reversal and separate:
        facts = facts.without(Refuted("monotone=True", probed.reason))
        probed = Monotonicity(False, f"declared, but {probed.reason}")
    elif declared:
        probed = Monotonicity(True, "declared monotone")
    return replace(facts, monotonicity=probed)


def declared_monotone(facts: Facts) -> bool | None:
    """What is declared of one system says nothing of a difference."""
    return None if facts.is_comparison else facts.systems[0].probed.problem.monotone


def _probe(facts: Facts, evaluator: Evaluator) -> tuple[Monotonicity, bool]:
    """Change one coordinate of each of some points. Also says whether one moved it both ways."""
    integrand = facts.integrand
    if not facts.repeatable:
        return Monotonicity(False, "the same draws do not give the same result"), False
    if isinstance(facts.systems[0].probed.model, BatchMeans):
        return Monotonicity(False, "its unit is a whole batch, which is not mirrored"), False
    if not integrand.dimension:
        return Monotonicity(False, "the model makes no draws that can be mirrored"), False
    pairs = affordable_rows(evaluator, integrand, _pairs_wanted(facts, evaluator), 2)
    if pairs < _FEWEST_PAIRS:
        return Monotonicity(None, "not declared, and the budget is too small to probe"), False
    rng, seed = evaluator.rng("monotone"), evaluator.stream("monotone pair")
    before = Points.random(rng, pairs, integrand.dimension).uniforms
    probed = rng.permutation(integrand.dimension)[: max(pairs // _PAIRS_PER_INPUT, 1)]
    axes, after = np.resize(probed, pairs), before.copy(order="K")
    after[np.arange(pairs), axes] = Points.random(rng, pairs, 1).uniforms[:, 0]
    low, high = (signal(evaluator.evaluate(integrand, Points(u), seed)) for u in (before, after))
    moves = (high - low) * np.sign((after - before).sum(axis=1))
    rounding = 1e-9 * np.ptp(low) + 1e-14 * np.abs(low).max()
    rising, falling = (set(axes[way].tolist()) for way in (moves > rounding, moves < -rounding))
    if both := rising & falling:
        name = _coordinate_name(integrand, min(both))
        return Monotonicity(False, f"raising {name} moved the target both up and down"), True
    if not rising | falling:
        return Monotonicity(False, f"the target did not move in {pairs} probes"), False
    inputs = "each input" if len(probed) == integrand.dimension else "each input tried"
    return Monotonicity(True, f"in {pairs} probes, {inputs} moved the target one way only"), False


def _pairs_wanted(facts: Facts, evaluator: Evaluator) -> float:
    integrand = facts.integrand
    thorough = np.clip(2 * _PAIRS_PER_INPUT * integrand.dimension, _USUAL_PAIRS, _MOST_PAIRS)
    wanted = min(thorough, max(facts.survey.rows_needed() * _SHARE_OF_RUN, _PAIRS_PER_INPUT))
    goal, spent = evaluator.budget.goal, evaluator.budget.spent
    allowed = max(_PROBES_SHARE * min(goal.n or math.inf, facts.horizon) - spent, 0)
    # A tolerance may be met long before the budget is spent, and a deadline feels every row.
    is_hurried = goal.has_tolerance or math.isfinite(facts.horizon)
    pairs = min(allowed / (2 * integrand.evaluations), _FEWEST_PAIRS if is_hurried else wanted)
    return float(max(pairs, min(wanted, facts.survey.spare() / 2)))


def _coordinate_name(integrand: Integrand, axis: int) -> str:
    segment = next(part for part in integrand.segments if axis in range(axis + 1)[part.columns])
    if segment.family:
        return f"a draw at {segment.where or segment.name}"
    return segment.name if segment.width == 1 else f"{segment.name}[{axis - segment.start}]"
