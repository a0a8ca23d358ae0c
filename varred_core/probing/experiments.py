"""What the experiments on a model share."""

from varred_core.arrays import Array
from varred_core.evaluation.budget import PILOT_SHARE
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.integrand import Batch, Integrand


def affordable_rows(evaluator: Evaluator, integrand: Integrand, wanted: float, calls: int) -> int:
    """The rows for each of an experiment's calls, within half of what the pilots have left."""
    per_row = calls * integrand.evaluations
    wanted = min(wanted, max(2**22 // max(integrand.dimension, 1), 2))
    return (
        evaluator.budget.grant_pilot(min(wanted * per_row, evaluator.budget.left(PILOT_SHARE) / 2))
        // per_row
    )


def signal(batch: Batch) -> Array:
    return batch.values[:, 0] if batch.margin is None else batch.margin
