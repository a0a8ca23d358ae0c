"""One look at a stage: each scenario's figures, at whatever confidence a claim needs."""

import math
from dataclasses import dataclass, replace

from varred_core.decisions.chances import Chances
from varred_core.decisions.columns import columns_of
from varred_core.estimands.estimand import Chance, Mean, rescaled
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics.intervals import one_sided_excess
from varred_core.statistics.target import TargetReading

_ONLY_ROUNDING = 1e-12  # as the spread of a difference between columns of about unit size
_LIKELIEST = 0.25  # an interval needs some confidence, however little is asked for
_LINEAR = Mean, Chance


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
        self.chances = chances
        self._parts: dict[tuple[int, str], Reading] = {}
        self._claimed: dict[tuple[int, str], list[TargetReading]] = {}

    def figure(self, scenario: int, target: str, *, strict: bool = False) -> TargetReading:
        columns = self._strict(scenario, target) if strict else self._own(scenario, target).columns
        estimand = self._columns.estimands[scenario, target]
        reading = estimand.read(columns, self.rows)
        if reading.binary and reading.events == 0 and reading.value not in (0, 1):
            # In its own units, a constant such as 4 looks like an event that always came.
            ends = reading.value - reading.rounding, reading.value + reading.rounding
            return replace(reading, interval=ends, binary=False)
        return reading

    def gap(self, scenario: int, target: str) -> tuple[float, float]:
        """The first target less the reference's, and its standard error to first order."""
        at, contrast = self._columns.contrast_columns[scenario], self._columns.contrasts[scenario]
        mean, variance = self._shown.estimate.value[at], self._shown.estimate.variance[at]
        stderr = abs(contrast.slope) * math.sqrt(variance)
        if isinstance(contrast.first, _LINEAR):
            return contrast.slope * float(mean), stderr
        return self.figure(scenario, target).value - self.figure(
            self.reference, target
        ).value, stderr

    def difference(self, scenario: int, target: str, claims: float) -> tuple[TargetReading, bool]:
        """The gap as one of so many other claims; and whether it was the same in every row."""
        at, contrast = self._columns.contrast_columns[scenario], self._columns.contrasts[scenario]
        pair = scenario, self.reference
        part = self._shown.part(
            slice(at, at + 1), [self._columns.spans[s, target].start for s in pair]
        )
        chance = self.chances.of_a_difference(self.gap(scenario, target)[1], claims)
        (column,) = _for_a_claim(part, chance)
        is_constant = column.stderr * math.sqrt(self.rows) < _ONLY_ROUNDING
        # The difference has its own control, which leaves less than those of its two sides do.
        if isinstance(contrast.first, _LINEAR) and not is_constant:
            return rescaled(column, 0.0, contrast.slope), False
        own = [self._strict(each, target) for each in pair]
        return contrast.read([column, *own[0], *own[1]], self.rows), is_constant

    def has_heavy_tail(self, scenario: int, target: str) -> bool:
        return self._own(scenario, target).tail_index(0) is not None

    def _own(self, scenario: int, target: str) -> Reading:
        if (key := (scenario, target)) not in self._parts:
            span = self._columns.spans[key]
            self._parts[key] = self._shown.part(span, terms=[span.start])
        return self._parts[key]

    def _strict(self, scenario: int, target: str) -> list[TargetReading]:
        if (key := (scenario, target)) not in self._claimed:
            self._claimed[key] = _for_a_claim(self._own(*key), self.chances.of_a_requirement)
        return self._claimed[key]


def _for_a_claim(reading: Reading, chance: float) -> list[TargetReading]:
    """Each end may be wrong with this chance, which already allows for looking again and again."""
    chance = min(chance, _LIKELIEST)
    columns = replace(reading, confidence=1 - 2 * chance, sequential=False).columns
    excesses = one_sided_excess(reading.estimate, reading.rows, chance).T.tolist()
    return [
        column if column.binary else _widened(column, *excess)
        for column, excess in zip(columns, excesses, strict=True)
    ]


def _widened(reading: TargetReading, below: float, above: float) -> TargetReading:
    low, high = reading.interval
    return replace(reading, interval=(low - below, high + above))
