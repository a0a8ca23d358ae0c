"""A quantile and a shortfall, from the tail beyond each of a row of thresholds."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special

from varred_core.arrays import Array
from varred_core.estimands.atoms import unforeseen_share
from varred_core.estimands.estimand import (
    PATIENCE,
    Columns,
    Estimand,
    Event,
    figure,
    rescaled,
    unbounded,
)
from varred_core.estimands.thresholds import Thresholds
from varred_core.statistics.target import TargetReading

_MISAIMED = 2.0  # log odds: a tilt toward a threshold this far from the quantile serves it poorly
_NEW_REACH = 3.0  # log odds on each side of a quantile that was far from the centre
_NEGLIGIBLE = 1 / 4  # of the tolerance, for the error of interpolation
_BRACKET = 2.5  # half-widths of a trial's interval: the run's own will lie within them
_SMOOTHED_REACH, _LEAST_SMOOTHED = 1.0, 5  # log odds on each side, and the thresholds within them
_CURVE_DOUBT, _DOUBT_NEAR_AN_END = 0.5, 1.5
"""Times the gap between a rough curve and a fine one, which near a bound may be no better."""
_AGREEMENT = 2.5  # standard errors
_TOO_FAR = "lies beyond what so few rows can show, so it has no interval. Allow more evaluations."


@dataclass(frozen=True)
class _AtThresholds(Estimand):
    """The first column repeats that of the central threshold."""

    output: int
    level: float
    thresholds: Thresholds
    unbounded = "small-sample", _TOO_FAR

    @property
    def width(self) -> int:  # type: ignore[override]
        return len(self.thresholds.values) + 1

    @property
    def side(self) -> int:
        """Only the small tail is looked at, since a tilt toward it estimates nothing else well."""
        return 1 if self.level >= 0.5 else -1

    @property
    def tail(self) -> float:
        return min(self.level, 1 - self.level)

    @property
    def guess(self) -> float:
        return float(self.thresholds.values[self.thresholds.centre])

    def margin(self, outputs: Array) -> Array:
        return self.side * (outputs[:, self.output] - self.guess) / self.thresholds.spread

    def event_in(self, outputs: Array) -> Event:
        return Event(self.output, self.side, self.guess, self.tail)

    def located_in(self, outputs: Array) -> Estimand | None:
        if len(outputs) * self.tail < 1:
            return None
        return replace(self, thresholds=Thresholds.of_sample(outputs[:, self.output], self.level))

    def _levels(self) -> Array:
        return np.append(self.guess, self.thresholds.values)[:, None]

    def _distribution(self, tails: Array) -> Array:
        return np.asarray(1 - tails if self.side > 0 else tails).clip(0, 1)

    def _is_misaimed(self, values: Array, chances: Array) -> bool:
        """Whether the distribution is far from the level on both sides of the central threshold."""
        at = int(np.abs(values - self.guess).argmin())
        around = chances[max(at - 1, 0)], chances[min(at + 1, len(chances) - 1)]
        below, above = special.logit(around) - special.logit(self.level)
        return bool(below > _MISAIMED or above < -_MISAIMED)


@dataclass(frozen=True)
class QuantileAtThresholds(_AtThresholds):
    """The interval holds every t at which that of P(X <= t) holds the level (Woodruff 1952).

    That needs no density, and is right for an output with atoms.
    """

    @property
    def slope(self) -> float:  # type: ignore[override]
        return self.side * self.thresholds.spread / (self.level * (1 - self.level))

    @property
    def offset(self) -> float:  # type: ignore[override]
        return self.guess - self.slope * self.tail

    @property
    def is_smooth(self) -> bool:
        return not self.thresholds.is_stepped

    def outlier_to_move(self, shift: float, chance: float) -> float | None:
        """However far it goes, it moves the level by no more than its chance."""
        return shift / chance if self.is_smooth and shift < chance * abs(self.slope) / 2 else None

    def columns(self, outputs: Array) -> Array:
        x = outputs[:, self.output]
        return np.asarray(x > self._levels() if self.side > 0 else x <= self._levels(), float)

    def read(self, columns: Columns, rows: int) -> TargetReading:
        values, chances, least, most = self.thresholds.values, *self._band(columns)
        under, over = int(most.searchsorted(self.level)) - 1, int(least.searchsorted(self.level))
        near = self.thresholds.with_atoms_near(under, over)
        value, error = self._inverse(chances, is_stepped=near.is_stepped)
        if most[0] >= self.level or least[-1] < self.level:
            return unbounded(value, hopeless=bool(least[0] >= self.level or most[-1] < self.level))
        events = 0 if all(column.events == 0 for column in columns) else None
        if near.is_stepped:
            snapped = near.snapped
            low, high = snapped(values[under] + self.thresholds.atoms.whole), snapped(values[over])
            # Between two thresholds there may be values that the quantile could be.
            # And if the level lies just on a step, no number of rows can choose between its ends.
            settled = over == under + 1 or (
                rows >= PATIENCE and len(set(chances[under + 1 : over])) == 1
            )
            gap = high - low if settled else 0.0
            return figure(snapped(value), (high - low) / 4, low, high, gap / 2, events)
        low, high = sorted(self._inverse(edge)[0] for edge in (most, least))  # they can cross
        error = max(error, self._room_for_an_atom(chances, (high - low) / 2))
        nearest = columns[1 + int(np.abs(values - value).argmin())]
        stderr = (high - low) * nearest.stderr / (nearest.interval[1] - nearest.interval[0] or 1)
        if nearest.is_fitted:
            value = float(np.clip(self._smoothed(columns[1:], value), low, high))
        return figure(
            value,
            stderr,
            value - math.hypot(value - low, error),
            value + math.hypot(high - value, error),
            error,
            events,
        )

    def recentred(self, columns: Columns, tolerance: float) -> Estimand | None:
        values, (chances, least, most) = self.thresholds.values, self._band(columns)
        found = self.read(columns, 0)
        if found.rounding == math.inf or (
            self._is_misaimed(values, least) and self._is_misaimed(values, most)
        ):
            thresholds = self.thresholds.moved(values, chances, self.level, _NEW_REACH)
        elif (
            tolerance
            and _NEGLIGIBLE * tolerance < found.rounding
            and math.isfinite(found.half_width)
        ):
            ends = found.value + _BRACKET * max(found.half_width, found.rounding) * np.array(
                [-1, 1]
            )
            reach = min(np.ptp(ends) / 2 / self.thresholds.spread, _NEW_REACH)
            odds = special.logit(self.level) + np.array([-reach, reach])
            thresholds = Thresholds.around(ends, odds, self.level, reach, self.thresholds.atoms)
        else:
            return None
        return QuantileAtThresholds(self.output, self.level, thresholds)

    def _room_for_an_atom(self, chances: Array, margin: float) -> float:
        """What this margin lacks, in quadrature, to reach an atom between two thresholds."""
        values = self.thresholds.values
        cell = np.diff(values)[chances.searchsorted(self.level).clip(1, len(values) - 1) - 1]
        reach = unforeseen_share(values, chances, self.level) * cell
        return float(reach * math.sqrt(1 - (margin / reach) ** 2)) if reach > margin else 0.0

    def _smoothed(self, columns: Columns, value: float) -> float:
        """Under a fit, a row's miss moves one threshold's chance alone. Its neighbours outvote it.

        The value stays as it is unless a parabola in the log odds agrees with all of them.
        """
        offsets = (self.thresholds.values - value) / self.thresholds.spread
        tails, errors = np.array([(column.value, column.stderr) for column in columns]).T
        near = (np.abs(offsets) < _SMOOTHED_REACH) & (tails > 0) & (tails < 1) & (errors > 0)
        if near.sum() < _LEAST_SMOOTHED:
            return value
        offsets, tails, errors = offsets[near], tails[near], errors[near]
        odds, weights = special.logit(tails), tails * (1 - tails) / errors
        curve = np.polynomial.Polynomial.fit(offsets, odds, 2, w=weights)
        if (np.abs(curve(offsets) - odds) * weights).max() > _AGREEMENT:
            return value
        fine = np.linspace(offsets[0], offsets[-1], 1001)
        crossing = fine[np.abs(curve(fine) - special.logit(self.tail)).argmin()]
        return float(value + crossing * self.thresholds.spread)

    def _band(self, columns: Columns) -> tuple[Array, Array, Array]:
        """The distribution function at the thresholds, and its lower and upper bounds."""
        chances = self._distribution(np.array([column.value for column in columns[1:]]))
        least, most = np.sort(
            self._distribution(np.array([column.interval for column in columns[1:]]))
        ).T
        # The function never falls, so a bound at one threshold holds for those on one side of it.
        rising = np.maximum.accumulate
        return rising(chances), rising(least), np.minimum.accumulate(most[::-1])[::-1]

    def _inverse(self, chances: Array, *, is_stepped: bool = False) -> tuple[float, float]:
        """Where the chances reach the level, and the error of interpolating for it."""
        values = self.thresholds.values
        above = min(int(chances.searchsorted(self.level)), len(values) - 1)
        if is_stepped or not above or chances[above] < self.level:
            return float(values[above]), 0.0
        near = slice(max(above - 2, 0), above + 2)
        odds, pair = special.logit(chances[near]), slice(above - 1, above + 1)
        if not (np.isfinite(odds).all() and (np.diff(odds) > 0).all()):
            return float(np.interp(self.level, chances[pair], values[pair])), 0.0
        target = special.logit(self.level)
        line = np.interp(target, odds, values[near])
        cubic = float(interpolate.pchip_interpolate(odds, values[near], target))
        return cubic, abs(cubic - line) / 2


@dataclass(frozen=True)
class ShortfallAtThresholds(_AtThresholds):
    """The least, over t, of t + E[(X - t)+] / (1 - level) (Rockafellar and Uryasev 2000).

    The least is at the quantile, where a small error in t costs nothing to first order. So the
    interval is that of the one mean, and it is right for an output with atoms.
    """

    @property
    def slope(self) -> float:  # type: ignore[override]
        return self.side * self.thresholds.spread / self.tail

    @property
    def offset(self) -> float:  # type: ignore[override]
        return self.guess

    def outlier_to_move(self, shift: float, chance: float) -> float:
        return shift * self.tail / chance

    def columns(self, outputs: Array) -> Array:
        excess = self.side * (outputs[:, self.output] - self._levels()) / self.thresholds.spread
        return np.asarray(excess.clip(0))

    def read(self, columns: Columns, rows: int) -> TargetReading:
        values = self.thresholds.values
        bounds = self.side * (
            values - self.guess + self.slope * np.array([column.value for column in columns[1:]])
        )
        best = int(bounds.argmin())
        found = rescaled(columns[1 + best], values[best], self.slope)
        if not 0 < best < len(values) - 1:
            return unbounded(found.value, hopeless=found.events is None)
        # With under ten rows in the tail, neither the quantile nor the tail's mean is known.
        if columns[best + 1 - self.side].events is not None:
            return unbounded(found.value, hopeless=False)
        dip, error = self._dip(bounds, best, columns)
        value, (low, high) = found.value - self.side * dip, np.array(found.interval) - found.value
        low, high = value - math.hypot(low, error), value + math.hypot(high, error)
        return figure(value, found.stderr, low, high, error, found.events or None)

    def recentred(self, columns: Columns, tolerance: float) -> Estimand | None:
        values, (middles, chances) = self.thresholds.values, self._between_thresholds(columns)
        found = self.read(columns, 0)
        if len(middles) < 2:
            return None
        if found.rounding == math.inf or (
            columns[0].events is None and self._is_misaimed(middles, chances)
        ):
            reach = _NEW_REACH
        elif tolerance and _NEGLIGIBLE * tolerance < found.rounding:
            reach = np.ptp(values) / self.thresholds.spread / 8
        else:
            return None
        return ShortfallAtThresholds(
            self.output, self.level, self.thresholds.moved(middles, chances, self.level, reach)
        )

    def _between_thresholds(self, columns: Columns) -> tuple[Array, Array]:
        """The middle of each cell, and the distribution function's mean over it."""
        values, excess = self.thresholds.values, np.array([column.value for column in columns[1:]])
        wide = np.diff(values) > self.thresholds.sliver
        tails = (np.abs(np.diff(excess)) * self.thresholds.spread / np.diff(values))[wide]
        return ((values[1:] + values[:-1]) / 2)[wide], self._distribution(tails)

    def _dip(self, bounds: Array, best: int, columns: Columns) -> tuple[float, float]:
        """How far the least lies under the best threshold's bound, and the error of that."""
        deepest = self._deepest_dip(bounds, best)
        if self.thresholds.is_stepped:
            return deepest / 2, deepest
        values = (self.thresholds.values - self.guess) / self.thresholds.spread
        three, five = slice(best - 1, best + 2), slice(max(best - 2, 0), best + 3)
        between = np.linspace(values[best - 1], values[best + 1], 201)
        rough, fine = (
            bounds[best] - interpolate.CubicSpline(values[part], bounds[part])(between).min()
            for part in (three, five)
        )
        doubt = _CURVE_DOUBT if all(column.value for column in columns) else _DOUBT_NEAR_AN_END
        by_an_atom = unforeseen_share(*self._between_thresholds(columns), self.level, blur=1)
        return np.clip(fine, 0, deepest), max(doubt * abs(fine - rough), by_an_atom * deepest)

    def _deepest_dip(self, bounds: Array, best: int) -> float:
        """The most that an atom between two thresholds could take off the best one's bound.

        The bound is convex in t, so within a cell it lies above the chords of the next two.
        """
        widths = np.diff(self.thresholds.values)
        slopes = np.pad(np.diff(bounds) / widths, 1, mode="edge")
        before, own, after = slopes[:-2], slopes[1:-1], slopes[2:]
        meet = np.nan_to_num((after - own) / (after - before)).clip(0, 1) * widths
        has_room = widths > (1 if self.thresholds.atoms.whole else self.thresholds.sliver)
        lowest = (bounds[:-1] + before * meet)[has_room & (before < 0) & (after > 0)]
        return float(bounds[best] - lowest.min(initial=bounds[best]))
