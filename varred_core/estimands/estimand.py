"""What every estimand has, and the simplest ones: a mean and a chance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from varred_core.arrays import Array
from varred_core.statistics.tails import rough_chance
from varred_core.statistics.target import TargetReading

PATIENCE = 2**18
"""The rows after which a doubt that they have not settled is taken to be for good."""
Columns = Sequence[TargetReading]
"""The readings of an estimand's own columns."""


@dataclass(frozen=True)
class Event:
    """That an output is beyond a threshold."""

    output: int
    side: int
    threshold: float
    chance: float = field(compare=False)
    """Roughly."""

    def shares_tail(self, other: "Event | None") -> bool:
        return other is not None and (self.output, self.side) == (other.output, other.side)


class Estimand(ABC):
    """Near its pilot's value, it is `offset + slope * (the first column's mean)`."""

    offset: float
    slope: float
    width: int
    unbounded: ClassVar[tuple[str, str]] = "small-sample", "has too few rows for an interval."
    """The warning for a reading with no interval."""

    @abstractmethod
    def columns(self, outputs: Array) -> Array:
        """(width, n) columns of about unit size, from the (n, t) outputs."""

    @abstractmethod
    def read(self, columns: Columns, rows: int) -> TargetReading:
        """In the user's units. An infinite `rounding` says that more rows would not help."""

    def margin(self, outputs: Array) -> Array | None:
        """How far each row is into the tail that matters, if there is one."""
        return None

    def event_in(self, outputs: Array) -> Event | None:
        """That tail, as this plain sample shows it."""
        return None

    def outlier_to_move(self, shift: float, chance: float) -> float | None:
        """How far an event of this chance must move the output to shift the estimate so much.

        None if no outlier can. Only the first order counts.
        """
        return shift / chance

    def recentred(self, columns: Columns, tolerance: float) -> "Estimand | None":
        """A better choice of columns, if these readings show that one is needed."""
        return None

    def located_in(self, outputs: Array) -> "Estimand | None":
        """With columns that suit this (n, t) sample; None if it is too small to show them."""
        return self

    @property
    def is_smooth(self) -> bool:
        """Whether its error is that of its linearization."""
        return True


@dataclass(frozen=True)
class Mean(Estimand):
    output: int
    slope: float
    offset: float = 0.0
    width: int = 1

    @classmethod
    def of(cls, sample: Array, output: int) -> "Mean":
        """The scale is a power of two, so that an indicator stays one."""
        return cls(output, 2.0 ** (math.frexp(np.abs(sample[:, output]).max() or 1)[1] - 1))

    def columns(self, outputs: Array) -> Array:
        return outputs[None, :, self.output] / self.slope

    def read(self, columns: Columns, rows: int) -> TargetReading:
        return rescaled(columns[0], 0.0, self.slope)


@dataclass(frozen=True)
class Chance(Estimand):
    output: int
    threshold: float
    side: int
    """1 for above it, and -1 for below."""
    slope: float = 1.0
    offset: float = 0.0
    width: int = 1

    def margin(self, outputs: Array) -> Array:
        return self.side * (outputs[:, self.output] - self.threshold)

    def event_in(self, outputs: Array) -> Event:
        return Event(self.output, self.side, self.threshold, rough_chance(self.margin(outputs)))

    def columns(self, outputs: Array) -> Array:
        return np.asarray(self.margin(outputs)[None] > 0, float)

    def read(self, columns: Columns, rows: int) -> TargetReading:
        return columns[0]


def rescaled(reading: TargetReading, offset: float, slope: float) -> TargetReading:
    low, high = sorted(offset + slope * end for end in reading.interval)
    return replace(
        reading,
        value=offset + slope * reading.value,
        stderr=abs(slope) * reading.stderr,
        interval=(low, high),
        floor=abs(slope) * reading.floor,
        rounding=abs(slope) * reading.rounding,
    )


def figure(
    value: float,
    stderr: float,
    low: float,
    high: float,
    rounding: float = 0.0,
    events: int | None = None,
) -> TargetReading:
    """The reading of something that is not a mean."""
    rounding = max(rounding, 4 * float(np.spacing(abs(value))))
    ends = float(min(low, value)), float(max(high, value))
    return TargetReading(
        float(value), float(stderr), ends, 0.0, rounding, events, False, ends[0] < 0 < ends[1]
    )


def unbounded(value: float, *, hopeless: bool) -> TargetReading:
    ends = -math.inf, math.inf
    return TargetReading(
        float(value), math.nan, ends, 0.0, math.inf if hopeless else 0.0, None, False, False
    )


def spread_of(values: Array) -> float:
    """A standard deviation that cannot overflow; the values' size, or 1, if they do not vary."""
    size = float(np.abs(values).max()) or 1.0
    return float((values / size).std() or 1.0) * size


def covariance(first: float, second: float, total: float) -> float:
    """Of two estimates, from their standard errors and that of their sum."""
    return float(np.clip((total**2 - first**2 - second**2) / 2, -first * second, first * second))


def margins(reading: TargetReading) -> tuple[float, float]:
    return reading.value - reading.interval[0], reading.interval[1] - reading.value
