"""A ratio of means, and a standard deviation."""

import math
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimand import (
    PATIENCE,
    Columns,
    Estimand,
    covariance,
    figure,
    margins,
    spread_of,
    unbounded,
)
from varred_core.statistics.target import TargetReading


@dataclass(frozen=True)
class RatioOfMeans(Estimand):
    """E[a] / E[b] = r + E[a - r b] / E[b], with r from the pilot.

    The interval is Fieller's (1954): every ratio d at which the mean of a - d b could be zero.
    """

    numerator: int
    denominator: int
    offset: float
    slope: float
    scales: tuple[float, float]
    width: int = 3
    unbounded = (
        "mean-near-zero",
        "has a denominator that cannot be told from zero, so no interval bounds it. "
        "Allow more evaluations, or estimate the two means.",
    )

    @classmethod
    def of(cls, sample: Array, numerator: int, denominator: int) -> "RatioOfMeans":
        a, b = sample[:, numerator], sample[:, denominator]
        typical = (
            max(abs(b.mean()), spread_of(b) / math.sqrt(len(b))) if np.ptp(b) else abs(b[0]) or 1.0
        )
        guess = a.mean() / math.copysign(typical, b.mean())
        scales = spread_of(a - guess * b), spread_of(b)
        return cls(
            numerator, denominator, guess, scales[0] / math.copysign(typical, b.mean()), scales
        )

    @property
    def output(self) -> int:
        return self.numerator

    def outlier_to_move(self, shift: float, chance: float) -> float:
        """Of the numerator."""
        return shift * abs(self.scales[0] / self.slope) / chance

    def columns(self, outputs: Array) -> Array:
        a, b = outputs[:, self.numerator], outputs[:, self.denominator]
        residual, divisor = (a - self.offset * b) / self.scales[0], b / self.scales[1]
        return np.array([residual, divisor, residual + divisor])

    def read(self, columns: Columns, rows: int) -> TargetReading:
        residual, divisor, _ = columns
        unit, shift = self.scales[0] / self.scales[1], np.float64(residual.value) / divisor.value
        value = self.offset + unit * shift
        if divisor.interval[0] <= 0 <= divisor.interval[1]:
            return unbounded(value, hopeless=rows >= PATIENCE)
        joint = covariance(*(column.stderr for column in columns))
        correlation = joint / (residual.stderr * divisor.stderr) if joint else 0.0
        ends: list[float] = []
        for reach in margins(residual):  # each side of the residual's own interval sets one end
            quantile = reach / residual.stderr if residual.stderr else math.inf
            divisor_reach = min(
                quantile * divisor.stderr if divisor.stderr else 0.0, min(margins(divisor))
            )
            a = divisor.value**2 - divisor_reach**2
            b = residual.value * divisor.value - correlation * reach * divisor_reach
            # b^2 - a c, in a form that does not cancel when the errors are tiny.
            ours, theirs = reach * divisor.value, divisor_reach * residual.value
            square = (ours - correlation * theirs) ** 2 + (1 - correlation**2) * (
                theirs**2 - (reach * divisor_reach) ** 2
            )
            root = math.sqrt(max(square, 0.0))
            ends.append((b + math.copysign(root, divisor.value) * (1 if ends else -1)) / a)
        variance = residual.stderr**2 - 2 * shift * joint + (shift * divisor.stderr) ** 2
        stderr = unit * math.sqrt(max(variance, 0.0)) / abs(divisor.value)
        low, high = sorted(self.offset + unit * end for end in ends)
        rounding = unit * (residual.rounding + abs(shift) * divisor.rounding) / abs(divisor.value)
        return figure(value, stderr, low - rounding, high + rounding, rounding, residual.events)


@dataclass(frozen=True)
class StandardDeviation(Estimand):
    """The root of E[y^2] - E[y]^2, y being the output in the pilot's standard units.

    The interval is that of the variance, by the delta method, and so keeps the skew of y^2.
    """

    output: int
    centre: float
    offset: float
    slope: float
    width: int = 3

    @classmethod
    def of(cls, sample: Array, output: int) -> "StandardDeviation":
        spread = spread_of(sample[:, output])
        return cls(output, float(sample[:, output].mean()), spread / 2, spread / 2)

    def outlier_to_move(self, shift: float, chance: float) -> float:
        return 2 * math.sqrt(shift / chance) * math.sqrt(self.slope)

    def columns(self, outputs: Array) -> Array:
        y = (outputs[:, self.output] - self.centre) / (2 * self.slope)
        return np.array([y * y, y, y * y + y])

    def read(self, columns: Columns, rows: int) -> TargetReading:
        square, mean, _ = columns
        variance = max(square.value - mean.value**2 + mean.stderr**2, 0.0)
        linear = (
            square.stderr**2
            - 4 * mean.value * covariance(*(column.stderr for column in columns))
            + (2 * mean.value * mean.stderr) ** 2
        )
        error = math.sqrt(max(linear, 0.0))
        share = error / square.stderr if square.stderr else 1.0
        below, above = (share * reach for reach in margins(square))
        # Where the first-order error vanishes, as for a fair coin, the mean's square is left.
        below += mean.stderr**2
        above = math.hypot(above, mean.half_width**2)
        unit, root = 2 * self.slope, math.sqrt(variance)
        stderr = unit * error / (2 * root) if root else 0.0
        low, high = unit * math.sqrt(max(variance - below, 0.0)), unit * math.sqrt(variance + above)
        return figure(unit * root, stderr, low, high, events=mean.events)
