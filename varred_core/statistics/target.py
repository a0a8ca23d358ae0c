"""One target: what its rows show that their moments cannot, and the interval that follows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.statistics import intervals
from varred_core.statistics.tails import CONVINCING, Extremes, Tail, looks_light, reach_their_bound

FEW_EVENTS = 10
LEAST_EVENTS = 3
"""With fewer rows past a threshold, nothing shows how well a model of the output does out there."""
SAMPLE_ROWS = 8192  # enough for a median, a spread or a jump, and quick to sort
_SAME = 1e-12  # as a share: what a weight's rounding leaves of two equal outputs
_EVEN_WEIGHTS = 3  # times the median row

_FAR_ROWS = 16  # about one for each replicate, or those of the last stratum
_ROWS_PER_FAR_ROW = 4
_EXPONENTIAL_SKEWNESS = 2.0
_UNRELATED = 25
"""If the far rows would add this many times the variance that is seen, the plan integrates them
well, as a design does near the maximum of a bounded function."""
_FIXED_SIZE_DISCOUNT = 0.75
"""The far rows' skewness is not understated as the units' is. It is needed in full only under a
tolerance, which stops the tame runs first."""
_NOTABLE_SKEWNESS = 0.15  # less adds so little width that its tail is not worth a fit
_MOST_UNDERSTATED = 1.5


def unusual_rows(columns: Array) -> Array:
    """How many rows of each column differ from its median."""
    return np.asarray((columns != np.median(columns, axis=0)).sum(axis=0))


@dataclass(frozen=True)
class TargetRows:
    count: int
    extremes: Extremes
    first: Array
    """The first of the `count` values, weights included."""
    weights: Array | None
    """The importance weights of those."""
    is_difference: bool = False
    """Whether the rows are one system's less another's, and so may yet take either sign."""

    @property
    def sample(self) -> Array:
        return self.first[:SAMPLE_ROWS]

    @property
    def bounds(self) -> tuple[float, float]:
        return float(self.extremes.lowest[0]), float(self.extremes.highest[-1])

    @cached_property
    def spread(self) -> float:
        return float(self.sample.std())

    def is_binary(self) -> bool:
        return set(self.bounds) <= {0, 1} and self._is_zero_or(1.0)

    def is_weighted_indicator(self) -> bool:
        return self.weights is not None and self._is_zero_or(self.weights)

    def is_evenly_weighted(self) -> bool:
        """Whether importance weights are so near ideal that no row is far above the usual one."""
        if self.weights is None:
            return False
        return bool(max(map(abs, self.bounds)) < _EVEN_WEIGHTS * abs(np.median(self.sample)))

    def tilted_chance(self) -> float:
        """That the output is other than the heaviest row's; NaN if the rows have no weights."""
        if self.weights is None:
            return np.nan
        heaviest = self.weights.argmax()
        usual = self.first[heaviest] / self.weights[heaviest] * self.weights
        return float(np.mean(self.weights * ~np.isclose(self.first, usual, _SAME, atol=0)))

    @cached_property
    def has_light_factors(self) -> bool:
        """Whether the rows are weighted, their weights bounded and their outputs light.

        Then they have a variance. Yet the product can span orders of magnitude, and pass for a
        power law long after each factor has shown its bend. Rows of zero say nothing of either.
        """
        if self.weights is None or not (counts := self.first != 0).any():
            return False
        weights = self.weights[counts]
        outputs = self.first[counts] / weights
        sizes = np.abs(outputs)
        # A tilt can put a cluster of rows far down a power law, where they show no tail.
        is_near = sizes.max() < len(sizes) * np.average(sizes, weights=weights)
        is_bounded = reach_their_bound(self.weights, weights) or looks_light(weights)
        return bool(is_near and is_bounded and looks_light(outputs))

    def tail_index(self, margin: float) -> float | None:
        """The index of the heavier tail, if the variance seems infinite."""
        indices = [tail.index for tail in self._tails if tail.is_heavy(margin)]
        if not indices or (margin >= CONVINCING and self.has_light_factors):
            return None
        return min(indices)

    def skewness_range(self, seen: float, variance: float, sequential: bool) -> tuple[float, float]:
        """The least and the greatest skewness to allow for, in an estimate that shows these."""
        far = self.far_row_skewness(variance) * (1.0 if sequential else _FIXED_SIZE_DISCOUNT)
        guesses = np.array([seen if np.isfinite(seen) else 0.0, far])
        if np.abs(guesses).max() > _NOTABLE_SKEWNESS:
            # The longer a tail is than a lognormal's, the more a sample understates its skew.
            heaviness = max([1.0, *(tail.heaviness for tail in self._tails)])
            guesses *= min(heaviness, _MOST_UNDERSTATED)
        return float(guesses.min()), float(guesses.max())

    def far_row_skewness(self, variance: float) -> float:
        """The skewness that the k farthest of n rows give to an estimate of this variance.

        A design leaves little error but theirs, and the units look symmetric if they happen to be
        tame. So take their excess to be exponential, with the mean e that they show. Each tail
        then adds k (e / n)^2 to the variance, and 2 k (e / n)^3 to the third cumulant.
        """
        count = min(_FAR_ROWS, self.count // _ROWS_PER_FAR_ROW)
        if count < 1 or not variance > 0:
            return 0.0
        upper, lower = self.mean_excesses(count) / (self.count * np.sqrt(variance))
        share = count * (upper**2 + lower**2)
        if not share < _UNRELATED:
            return 0.0
        return float(_EXPONENTIAL_SKEWNESS * count * (upper**3 - lower**3) / max(share, 1) ** 1.5)

    def mean_excesses(self, count: int) -> Array:
        """Of the `count` highest rows over the next, and of the lowest under theirs."""
        sides = self.extremes.highest, -self.extremes.lowest[::-1]
        return np.array([side[-count:].mean() - side[-count - 1] for side in sides])

    @cached_property
    def _tails(self) -> list[Tail]:
        if self.is_evenly_weighted():  # beside so narrow a bulk, any other row looks far
            return []
        return self.extremes.tails(self.sample, self.count)

    def _is_zero_or(self, other: Array | float) -> bool:
        return bool(((self.first == 0) | (self.first == other)).all())


@dataclass(frozen=True)
class TargetReading:
    value: float
    stderr: float
    interval: intervals.Interval
    floor: float
    """The least margin on either side, which stands for what no row has shown yet."""
    rounding: float
    events: int | None
    """How many rows differ from all the others, if fewer than `FEW_EVENTS`."""
    binary: bool
    signed: bool
    is_fitted: bool = False

    @classmethod
    def of(
        cls,
        rows: TargetRows,
        value: float,
        stderr: float,
        margins: tuple[float, float],
        *,
        floor: float,
        trials: int,
        confidence: float,
        is_fitted: bool = False,
    ) -> "TargetReading":
        """`trials` is how many independent ones the rows are worth, should they be a rare event.

        A fitted column does not rest on its count of events, however small that is.
        """
        least, most = rows.bounds
        events = None if is_fitted else rows.extremes.exceptions(FEW_EVENTS, rows.count)
        binary, rounding = rows.is_binary(), intervals.rounding_error(value, most - least)
        below, above = (max(margin, floor, rounding) for margin in margins)
        interval = value - below, value + above
        is_chance = not rows.is_difference and (binary or rows.is_weighted_indicator())
        if is_chance and binary and events is not None:
            interval = intervals.exact_binomial(value * trials, trials, confidence)
        elif is_chance:
            interval = intervals.of_probability(interval, value)
        return cls(
            value, stderr, interval, floor, rounding, events, binary, least < 0 < most, is_fitted
        )

    def no_narrower_than(self, margin: float) -> "TargetReading":
        low, high = self.interval
        ends = min(low, self.value - margin), max(high, self.value + margin)
        return replace(self, interval=ends)

    @property
    def is_at_floor(self) -> bool:
        return 0 < self.half_width <= self.floor + self.rounding

    @property
    def is_near_zero(self) -> bool:
        return self.signed and abs(self.value) < 2 * self.half_width

    @property
    def half_width(self) -> float:
        """The distance to the farther end of the interval."""
        return max(self.value - self.interval[0], self.interval[1] - self.value)
