"""What the rows themselves say about an interval: heavy tails, rare events and jumps."""

from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array

KEPT = 1000


@dataclass(frozen=True)
class Extremes:
    """The smallest and the largest values of one target, each in ascending order."""

    lowest: Array
    highest: Array

    @classmethod
    def of(cls, values: Array, bounds: tuple[float, float] | None = None) -> "Extremes":
        """`bounds` are those of extremes already held; only values beyond them can matter."""
        if bounds is None:
            ordered = np.sort(values)
            return cls(ordered[:KEPT].copy(), ordered[-KEPT:].copy())
        return cls(values[values < bounds[0]], values[values > bounds[1]])

    @classmethod
    def join(cls, parts: list["Extremes"]) -> "Extremes":
        lowest = np.sort(np.concatenate([part.lowest for part in parts]))[:KEPT]
        return cls(lowest, np.sort(np.concatenate([part.highest for part in parts]))[-KEPT:])

    @property
    def bounds(self) -> tuple[float, float] | None:
        return (self.lowest[-1], self.highest[0]) if len(self.highest) == KEPT else None

    def exceptions(self, usual: float) -> int:
        """How many values differ from the usual one; exact up to `KEPT` on each side."""
        return int((self.lowest < usual).sum() + (self.highest > usual).sum())

    def tail_index(self, median: float, rows: int) -> float | None:
        """The index a of a tail like x^-a, if it is so heavy that the variance seems infinite."""
        sides = self.highest - median, (median - self.lowest)[::-1]
        # A side must reach about as far as the other, and well beyond one that ends in a crowd.
        reach = max(side[-1] * (8 if _is_crowded(side) else 1 / 4) for side in sides)
        indices = [_heavy_index(side[side > 0], rows) for side in sides if side[-1] > reach]
        return min((index for index in indices if index is not None), default=None)

    def farthest_variance(self, groups: int, rows: int) -> float:
        """How much the farthest row of each of so many groups varies, if the tail is long.

        It is read off a generalized Pareto tail (Hosking and Wallis 1987), and not off those few
        rows, which are too tame in just the runs whose mean falls short.
        """
        count = min(16 * groups, rows // 3, len(self.highest) - 1)
        if count < 2 * groups:
            return 0.0
        variances = [0.0]
        for side in (self.highest, -self.lowest[::-1]):
            excess = side[-count:] - side[-count - 1]
            mean, weighted = excess.mean(), excess @ np.linspace(1, 0, count) / count
            if mean > 2 * weighted > 0 and (shape := 2 - mean / (mean - 2 * weighted)) > 0:
                # The mean excess that far out is a floor on the spread; 0.9 allows for the fit.
                variances.append((0.9 * mean * (count / groups) ** min(shape, 0.4)) ** 2)
        return float(max(variances))


def _is_crowded(distances: Array) -> bool:
    """Whether the farthest rows sit at a bound. A tail of index 2 looks so once in 800 times."""
    return len(distances) >= 5 and bool(distances[-5] > 0.9 * distances[-1])


def _heavy_index(distances: Array, rows: int) -> float | None:
    count = min(max(rows // 10, min(rows // 5, 100)), len(distances) - 1)
    if count < 10 or np.sum((distances / distances[-1]) ** 2) > 25:
        return None  # too few to judge, or no single row weighs much in the variance
    excess = distances[-count:] - distances[-count - 1]
    excess = excess[excess > 0]
    if len(np.unique(excess)) < 8:
        return None
    shape = pareto_shape(excess)
    # A shape of 1/2 is the edge of infinite variance. Few points need more evidence.
    if shape > 0.44 + 1.3 / np.sqrt(len(excess)):
        return 1 / shape
    # A small sample may lack the extremes that its tail has. Hill's estimate leans on them less.
    top = distances[-min(count, 2 * len(distances) // 5) - 1 :]
    hill = float(np.log(top[1:] / top[0]).mean())
    return 1 / hill if hill > 0.95 and shape > 0.25 and len(top) > 15 else None


def pareto_shape(excess: Array) -> float:
    """The generalized Pareto shape of ascending exceedances (Zhang and Stephens 2009)."""
    excess = excess / excess[-1]
    spokes = np.arange(1, 31) - 0.5
    rates = 1 + (1 - np.sqrt(30 / spokes)) / (3 * max(excess[len(excess) // 4], 1e-100))
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    likelihood = len(excess) * (np.log(-rates / shapes) - shapes - 1)
    posterior = np.exp(likelihood - likelihood.max())
    return float(np.log1p(-(posterior @ rates) / posterior.sum() * excess).mean())


def tilted_tail_index(values: Array, weights: Array, depth: int) -> float | None:
    """Hill's estimate of the tail index from at most `depth` weighted rows."""
    top = np.argsort(np.abs(values))[-min(len(values) // 4 + 1, 400) :]
    sizes = np.abs(values[top])
    if len(top) < 20 or sizes[0] <= 0:
        return None
    if sizes.max() < 4 * np.median(sizes):  # they crowd under a ceiling, as at the top of a peak
        return None
    sizes, weights = sizes[-depth:], weights[top[-depth:]]
    shape = weights @ np.log(sizes / sizes[0]) / weights.sum()
    return float(1 / shape) if shape > 0 else None


def largest_jump(values: Array) -> float:
    """The widest gap between sorted values that is far wider than the gaps around it."""
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    if not gaps.any():
        return 0.0
    window = 8
    padded = np.concatenate([ordered[[0] * window], ordered, ordered[[-1] * window]])
    around = padded[2 * window + 1 :] - padded[: -2 * window - 1] - gaps
    jumps = gaps > 2 * around
    if np.count_nonzero(gaps) > 64:  # the sparse ends of a continuous sample are all gaps
        jumps[:window] &= around[:window] == 0
        jumps[-window:] &= around[-window:] == 0
    return float(gaps[jumps].max(initial=0.0))
