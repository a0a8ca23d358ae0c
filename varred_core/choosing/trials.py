"""A plan's first rounds, and what they show. The winner's may go on as the main run."""

import math
from dataclasses import dataclass

from varred_core.choosing import rules
from varred_core.running.plan import Plan
from varred_core.running.reading import Reading
from varred_core.running.runs import Run
from varred_core.running.sequences import SequenceRun


@dataclass(frozen=True, eq=False)
class Trial:
    """A run as it stood after one of its rounds. The figures are the first target's."""

    run: Run
    reading: Reading
    evaluations: int
    variance: float
    rate: float
    """The variance falls as the rows to the minus this."""
    plain_variance: float | None
    """Of one row of the model itself, if it ran and did not overflow."""
    floor: float
    """The least half-width, which stands for the rows not yet drawn."""

    @classmethod
    def of(cls, run: Run) -> "Trial":
        reading = Reading.of_run(run, run.unfitted_estimate())
        plain = reading.plain_variances()
        total = math.nan if plain is None else float(plain.sum())
        variance, rate = run.trend()
        if reading.sample.weights is not None:
            rate = min(rate, rules.TILTED_RATE)
        plain_variance = total if math.isfinite(total) else None
        return cls(run, reading, run.evaluations, variance, rate, plain_variance, reading.floor(0))

    @property
    def plan(self) -> Plan:
        return self.run.plan

    @property
    def rows(self) -> int:
        return self.reading.rows

    @property
    def value(self) -> float:
        return float(self.reading.estimate.value[0])

    @property
    def is_sequence(self) -> bool:
        return isinstance(self.run, SequenceRun)

    @property
    def is_weighted(self) -> bool:
        return self.reading.sample.weights is not None

    @property
    def reliable(self) -> bool:
        return self.reading.support >= rules.RELIABLE_ROWS
