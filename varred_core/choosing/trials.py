"""A plan's first rounds, and what they show. The winner's may go on as the main run."""

import math
from dataclasses import dataclass

from varred_core.choosing import rules
from varred_core.running.plan import Plan
from varred_core.running.reading import Reading
from varred_core.running.runs import Run
from varred_core.running.sequences import SequenceRun

# So few units of so many rows give as rough a variance as replicates do.
_LARGE_UNIT, _MANY_UNITS = 4, 64
_LEAST_LENGTH = 4  # of a replicate, in a slope: a shorter one would magnify the gain's noise
_MOST_ROUGH_SLOPE, _MOST_SMOOTH_SLOPE = 0.9, 2.0  # what a gain over single rows may add to the rate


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
        variance, rate = _tempered_trend(run, reading.row_variance())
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


def _tempered_trend(run: Run, row_variance: float) -> tuple[float, float]:
    """Few units give a rough trend. The gain over single rows is a steadier, blunter guide."""
    variance, rate = run.trend()
    few_large_units = run.unit > _LARGE_UNIT and run.rows < _MANY_UNITS * run.unit
    if not (variance > 0 and (few_large_units or isinstance(run, SequenceRun))):
        return variance, rate
    gain = row_variance / (variance * run.rows)
    if gain < rules.LUCKY_GAIN:
        return variance * math.sqrt(max(gain, 1)), 1.0
    if isinstance(run, SequenceRun):
        slope = math.log(gain) / math.log(max(run.rows / run.replicates, _LEAST_LENGTH))
        rate = (rate + 1 + min(slope, _MOST_ROUGH_SLOPE if rate < 2 else _MOST_SMOOTH_SLOPE)) / 2
    return variance, rate
