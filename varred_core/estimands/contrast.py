"""One system's figure less another's, on common random numbers."""

import math
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimand import Columns, Estimand, covariance, figure, margins, unbounded
from varred_core.statistics.target import TargetReading


@dataclass(frozen=True)
class Contrast(Estimand):
    """Each figure has its own interval, and their linearizations give the correlation between them.

    The columns are the difference of the linearizations, and then each system's own.
    """

    first: Estimand
    second: Estimand

    @property
    def slope(self) -> float:  # type: ignore[override]
        return self.first.slope

    @property
    def offset(self) -> float:  # type: ignore[override]
        return self.first.offset - self.second.offset

    @property
    def width(self) -> int:  # type: ignore[override]
        return 1 + self.first.width + self.second.width

    @property
    def unbounded(self) -> tuple[str, str]:  # type: ignore[override]
        return self.first.unbounded

    def columns(self, outputs: Array) -> Array:
        ours, theirs = self.first.columns(outputs), self.second.columns(outputs)
        return np.vstack([ours[0] - self._exchange * theirs[0], ours, theirs])

    def outlier_to_move(self, shift: float, chance: float) -> float | None:
        return self.first.outlier_to_move(shift, chance)

    def terms(self, columns: Array) -> Array:
        """(n, 2): each system's linearization, from the (width, n) columns."""
        return np.array([columns[1], self._exchange * columns[1 + self.first.width]]).T

    def read(self, columns: Columns, rows: int) -> TargetReading:
        ours, theirs = self._split(columns)
        a, b = self.first.read(ours, rows), self.second.read(theirs, rows)
        value = a.value - b.value
        if not math.isfinite(a.half_width + b.half_width):
            return unbounded(value, hopeless=math.inf in (a.rounding, b.rounding))
        if not (self.first.is_smooth and self.second.is_smooth):
            low, high = a.interval[0] - b.interval[1], a.interval[1] - b.interval[0]
            return figure(value, a.stderr + b.stderr, low, high, a.rounding + b.rounding)
        errors = ours[0].stderr, abs(self._exchange) * theirs[0].stderr
        joint = covariance(*errors, columns[0].stderr)
        # Columns that each have a control of their own no longer show how their errors go together.
        mismatch = ours[0].value - self._exchange * theirs[0].value - columns[0].value
        is_linear = abs(mismatch) <= columns[0].stderr
        correlation = -joint / (errors[0] * errors[1]) if joint and is_linear else 0.0
        stderr = math.sqrt(
            max(a.stderr**2 + b.stderr**2 - 2 * correlation * a.stderr * b.stderr, 0)
        )
        # The interval has the shape of the linearization's, and is no narrower than that one.
        linear = abs(self.slope) * columns[0].stderr
        stretch = abs(self.slope) * max(stderr / linear if linear else 1.0, 1.0)
        rounding = a.rounding + b.rounding
        below, above = (
            math.hypot(stretch * reach, rounding)
            for reach in margins(columns[0])[:: 1 if self.slope > 0 else -1]
        )
        return figure(value, max(stderr, linear), value - below, value + above, rounding)

    def read_alone(self, columns: Columns, rows: int, system: int) -> TargetReading:
        """The first system's own figure, or the second's."""
        return (self.first, self.second)[system].read(self._split(columns)[system], rows)

    def recentred(self, columns: Columns, tolerance: float) -> Estimand | None:
        ours, theirs = self._split(columns)
        first = self.first.recentred(ours, tolerance / 2)
        second = self.second.recentred(theirs, tolerance / 2)
        return Contrast(first or self.first, second or self.second) if first or second else None

    @property
    def _exchange(self) -> float:
        return self.second.slope / self.first.slope

    def _split(self, columns: Columns) -> tuple[Columns, Columns]:
        return columns[1 : 1 + self.first.width], columns[1 + self.first.width :]
