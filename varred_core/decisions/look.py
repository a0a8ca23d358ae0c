"""One look at a stage: each scenario's figures, at whatever confidence a claim needs."""

import math
from dataclasses import dataclass, replace

from varred_core.decisions.chances import Chances
from varred_core.decisions.columns import columns_of
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics.target import TargetReading

_ONLY_ROUNDING = 1e-12  # as the spread of a difference between columns of about unit size
_LIKELIEST = 0.25  # an interval needs some confidence, however little is asked for


@dataclass(frozen=True)
class Span:
    """An estimate and its interval. Sums and differences hold whenever both their terms do."""

    value: float = 0.0
    low: float = 0.0
    high: float = 0.0
    stderr: float = 0.0

    @classmethod
    def of(cls, reading: TargetReading) -> "Span":
        return cls(reading.value, *reading.interval, reading.stderr)

    def __add__(self, other: "Span") -> "Span":
        ends = self.low + other.low, self.high + other.high
        return Span(self.value + other.value, *ends, math.hypot(self.stderr, other.stderr))

    def times(self, sign: int) -> "Span":
        return self if sign > 0 else Span(-self.value, -self.high, -self.low, self.stderr)


class Look:
    def __init__(self, stage: Stage, chances: Chances) -> None:
        columns = columns_of(stage)
        self.rows, self.reference, self._columns = stage.rows, columns.present[0], columns
        self._shown = replace(Reading.of_stage(stage), sequential=True)
        self._chances, self._strict = chances, _for_a_claim(self._shown, chances.by_number)
        self._readings: dict[tuple[int, str, bool], Reading] = {}

    def figure(self, scenario: int, target: str, *, strict: bool = False) -> TargetReading:
        columns = self._own(scenario, target, strict).columns
        estimand = self._columns.estimands[scenario, target]
        reading = estimand.read(columns, self.rows)
        if reading.binary and reading.events == 0 and reading.value not in (0, 1):
            # In its own units, a constant such as 4 looks like an event that always came.
            ends = reading.value - reading.rounding, reading.value + reading.rounding
            return replace(reading, interval=ends, binary=False)
        return reading

    def difference(self, scenario: int, target: str) -> tuple[TargetReading, bool]:
        """Of the first target, less the reference's; and whether it was the same in every row."""
        at = self._columns.contrast_columns[scenario]
        firsts = [self._columns.spans[each, target].start for each in (scenario, self.reference)]
        contrast, part = (
            self._columns.contrasts[scenario],
            self._shown.part(slice(at, at + 1), firsts),
        )
        stderr = abs(contrast.slope) * math.sqrt(part.estimate.variance[0])
        (column,) = _for_a_claim(part, self._chances.of_a_difference(stderr)).columns
        own = [self._own(each, target, True).columns for each in (scenario, self.reference)]
        is_constant = column.stderr * math.sqrt(self.rows) < _ONLY_ROUNDING
        return contrast.read([column, *own[0], *own[1]], self.rows), is_constant

    def has_heavy_tail(self, scenario: int, target: str) -> bool:
        return self._own(scenario, target, False).tail_index(0) is not None

    def _own(self, scenario: int, target: str, strict: bool) -> Reading:
        if (key := (scenario, target, strict)) not in self._readings:
            span, whole = self._columns.spans[scenario, target], (self._shown, self._strict)[strict]
            self._readings[key] = whole.part(span, terms=[span.start])
        return self._readings[key]


def _for_a_claim(reading: Reading, chance: float) -> Reading:
    """Each end may be wrong with this chance, which already allows for looking again and again."""
    return replace(reading, confidence=1 - 2 * min(chance, _LIKELIEST), sequential=False)
