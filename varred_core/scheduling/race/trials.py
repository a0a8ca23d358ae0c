"""A plan's first rounds, and what they show. The winner's may go on as the main run."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.scheduling.race import rules
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.sequences import SequenceStage
from varred_core.scheduling.stages.stage import Stage


@dataclass(frozen=True, eq=False)
class Trial:
    """A stage as it stood after one of its rounds. The figures are the first target's."""

    stage: Stage
    reading: Reading
    evaluations: int
    variance: float
    rate: float
    """The variance falls as the rows to the minus this."""
    plain_variance: float | None
    """Of one row of the model itself, if it ran and did not overflow."""
    bias: float
    floor: float
    """The least half-width, which stands for the rows not yet drawn."""

    @classmethod
    def of(cls, stage: Stage) -> "Trial":
        reading = Reading.of_stage(stage, None if stage.plan.folds else stage.estimate())
        plain = reading.plain_variances()
        total = math.nan if plain is None else float(plain.sum())
        variance, rate = stage.outlook()
        if reading.sample.weights is not None:
            rate = min(rate, rules.TILTED_RATE)
        plain_variance = total if math.isfinite(total) else None
        # A control's doubt is of rows not seen, and so falls as the floor does.
        doubt = special.ndtri((1 + reading.confidence) / 2) * stage.doubt()[0]
        bias, floor = float(np.ravel(reading.estimate.bias)[0]), max(reading.floor(0), doubt)
        if stage.evaluator.budget.goal.atol and not reading.estimate.value[0]:
            floor = max(floor, reading.columns[0].half_width)  # the bound on an event not seen
        return cls(stage, reading, stage.evaluations, variance, rate, plain_variance, bias, floor)

    @property
    def plan(self) -> Plan:
        return self.stage.plan

    @property
    def rows(self) -> int:
        return self.reading.rows

    @property
    def value(self) -> float:
        return float(self.reading.estimate.value[0])

    @property
    def is_sequence(self) -> bool:
        return isinstance(self.stage, SequenceStage)

    @property
    def is_weighted(self) -> bool:
        return self.reading.sample.weights is not None

    @property
    def reliable(self) -> bool:
        return self.reading.support >= rules.RELIABLE_ROWS
