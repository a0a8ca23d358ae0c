"""Adapters that keep earlier releases' ways of writing a technique working."""

import numpy as np

from varred_core.errors import NotApplicable
from varred_core.models.integrand import Batch
from varred_core.statistics.summary import Estimate, Summary
from varred_core.techniques.parts import Adjusted, Estimator
from varred_core.techniques.pilot import SharedRows
from varred_core.techniques.technique import Adjustment, Learnt, Technique

OWN_FIT_COST = 3e8
"""Nominal nanoseconds for each fold of a `cross_fit`, which states no cost of its own."""


def makes_its_own_estimate(technique: Technique) -> bool:
    return (
        isinstance(technique, Adjustment) and type(technique).cross_fit is not Adjustment.cross_fit
    )


class OwnEstimate(Estimator):
    """What `Adjustment.cross_fit` made of a stage. It says nothing of rows that are added later."""

    tests_tails = True  # the core cannot see its fit, so its own variance must answer for them

    def __init__(self, estimate: Estimate, rows: int) -> None:
        self._estimate, self._rows = estimate, rows

    @classmethod
    def by(cls, technique: Adjustment, rows: SharedRows) -> Learnt[Estimator] | None:
        if (learnt := technique.cross_fit(rows)) is None:
            return None
        if not np.isfinite([learnt.part.value, learnt.part.variance]).all():
            raise NotApplicable("its arithmetic gave NaN or infinity")
        return Learnt(cls(learnt.part, len(rows.batch)), learnt.exhibit, learnt.rests_on)

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        return Adjusted(batch.weigh(batch.values))

    def estimate(self, summary: Summary) -> Estimate:
        return self._estimate if summary.rows == self._rows else summary.mean()
