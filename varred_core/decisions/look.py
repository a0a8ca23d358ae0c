"""One look at a stage: each scenario's figures, at whatever confidence a claim needs."""

import math
from dataclasses import dataclass, replace

from varred_core.decisions.chances import Chances
from varred_core.decisions.columns import columns_of
from varred_core.estimands.estimand import Chance, Mean, rescaled
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics.intervals import one_sided_excess, unseen_chance
from varred_core.statistics.target import TargetReading

_ONLY_ROUNDING = 1e-12  # as the spread of a difference between columns of about unit size
_LIKELIEST = 0.25  # an interval needs some confidence, however little is asked for
_UNSEEN_SIZE = 1.5  # standard deviations of one run
_ROWS_TO_MEET_A_CLIFF = 64  # they miss one of one run in twenty 4% of the time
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
        self._spreads: dict[str, float] = {}
        self._parts: dict[tuple[int, str], Reading] = {}
        self._claimed: dict[tuple[int, str], list[TargetReading]] = {}

    def figure(self, scenario: int, target: str, *, strict: bool = False) -> TargetReading:
        columns = self._strict(scenario, target) if strict else self._own(scenario, target).columns
        estimand = self._columns.estimands[scenario, target]
        reading = estimand.read(columns, self.rows)
        if reading.binary and reading.events == 0 and reading.value not in (0, 1):
            # In its own units, a constant such as 4 looks like an event that always came.
            ends = reading.value - reading.rounding, reading.value + reading.rounding
            reading = replace(reading, interval=ends, binary=False)
        if reading.events == 0 and not (strict or reading.binary):
            # Where other scenarios vary, this one may too, in runs that it has not had.
            return self._allowing_for_events(
                reading, self._widest(target), 1 - self._shown.confidence
            )
        return reading

    def gap(self, scenario: int, target: str) -> tuple[float, float]:
        """The first target less the reference's, and its standard error to first order."""
        at, contrast = self._columns.contrast_columns[scenario], self._columns.contrasts[scenario]
        mean, variance = self._shown.estimate.value[at], self._shown.estimate.variance[at]
        stderr = abs(contrast.slope) * math.sqrt(variance)
        if isinstance(contrast.first, _LINEAR):
            return contrast.slope * float(mean), stderr
        own, reference = (self.figure(each, target) for each in (scenario, self.reference))
        return own.value - reference.value, stderr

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
            reading = rescaled(column, 0.0, contrast.slope)
        else:
            own = [self._strict(each, target) for each in pair]
            reading = contrast.read([column, *own[0], *own[1]], self.rows)
        if self.rows >= _ROWS_TO_MEET_A_CLIFF:
            return reading, is_constant
        # Shared draws have cancelled the spread of both, as they need not in a run to come.
        spread = max(self._spread(each, target) for each in pair)
        return self._allowing_for_events(reading, _UNSEEN_SIZE * spread, chance), is_constant

    def has_heavy_tail(self, scenario: int, target: str) -> bool:
        return self._own(scenario, target).tail_index(0) is not None

    def _allowing_for_events(
        self, reading: TargetReading, size: float, chance: float
    ) -> TargetReading:
        """For an event of this size, so rare that all the rows would miss it with this chance."""
        return reading.no_narrower_than(size * unseen_chance(self.rows, 1 - chance))

    def _spread(self, scenario: int, target: str) -> float:
        """The standard deviation of one run's part in the figure."""
        key = scenario, target
        column = self._shown.sample.values[:, self._columns.spans[key].start]
        return float(column.std() * abs(self._columns.estimands[key].slope))

    def _widest(self, target: str) -> float:
        if target not in self._spreads:
            self._spreads[target] = max(self._spread(at, target) for at in self._columns.present)
        return self._spreads[target]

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
