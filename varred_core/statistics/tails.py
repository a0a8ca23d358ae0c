"""The tails of a sample: its extreme values, and whether they leave it a variance.

A tail P(X > x) ~ x^-a has a variance only if its index a exceeds 2, that is if its shape 1 / a is
below 1/2. Two estimates of the shape are read together, because each is misled by other samples.
Hill's (1975) is the steadier, but takes any wide range of magnitudes for a tail. The generalized
Pareto fit sees where a tail bends toward a bound, but needs many rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import Array

KEPT = 1000

CONVINCING, SUSPICIOUS = 2.7, 1.0
"""Margins of evidence for a heavy tail, in units of 1 / sqrt(the rows in that tail). A lognormal
of sigma 1 passes the first in under 5% of samples of any size."""

_INFINITE_VARIANCE = 0.5  # the shape
_LEAST_DEPTH = 10
_LEAST_DISTINCT = 8
_TAIL_SHARE, _TAIL_GROWTH = 0.4, 4
"""Of the b rows on one side of the median, the tail is the farthest min(0.4 b, 4 sqrt(b)), much as
in Vehtari et al. (2024)."""
_LEAST_REACH, _REACH_PAST_A_BOUND = 1 / 4, 8
"""How far a side must reach to matter, as a multiple of the other's reach."""
_CROWD, _CROWD_WIDTH = 5, 0.1  # a tail of index 2 ends in such a crowd once in 800 samples
_BREAK = 7  # a Pareto tail has a gap that passes for a break once in exp(7) samples

_TILTED_DEPTH, _LEAST_TILTED_DEPTH = 400, 20
_CEILING = 4  # times the median of the largest rows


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

    def exceptions(self, few: int, rows: int) -> int | None:
        """How many of `rows` values differ from the usual one, if a minority of under `few` do."""
        usual = self.lowest[min(few, len(self.lowest) // 2)]
        count = int((self.lowest < usual).sum() + (self.highest > usual).sum())
        return count if count < min(few, rows / 2) else None

    def tail_index(self, sample: Array, rows: int, margin: float = CONVINCING) -> float | None:
        """The index of the heavier tail, if the variance seems infinite.

        These are the extremes of `rows` values, and `sample` is a fair part of those values.
        """
        median = float(np.median(sample))
        upper, lower = self.highest[::-1] - median, median - self.lowest
        reach = max(
            side[0] * (_REACH_PAST_A_BOUND if _is_crowded(side) else _LEAST_REACH)
            for side in (upper, lower)
        )
        shapes = []
        for side, share in (upper, np.mean(sample > median)), (lower, np.mean(sample < median)):
            if side[0] > reach:
                distances = side[side > 0]
                beyond = len(distances) if len(distances) < KEPT else max(share * rows, KEPT)
                shapes.append(_heavy_shape(distances, beyond, margin))
        return 1 / max(shapes) if any(shapes) else None


def _is_crowded(distances: Array) -> bool:
    """Whether the farthest of these descending distances sit at a bound."""
    return len(distances) >= _CROWD and bool(
        distances[_CROWD - 1] > (1 - _CROWD_WIDTH) * distances[0]
    )


def _heavy_shape(distances: Array, beyond: float, margin: float) -> float:
    """The shape of one tail if it is heavy, or else 0.

    `distances` are the largest, in descending order, of `beyond` distances from the median.
    """
    depth = int(min(_TAIL_SHARE * beyond, _TAIL_GROWTH * np.sqrt(beyond), len(distances) - 1))
    tail = distances[: depth + 1]
    if depth < _LEAST_DEPTH or len(np.unique(tail)) < _LEAST_DISTINCT:
        return 0.0
    spacings = _spacings(tail)
    widest = int(spacings.argmax())
    if spacings[widest] > (np.log(depth) + _BREAK) * np.delete(spacings, widest).mean():
        # The rows beyond a break are of another kind, such as a rare penalty: judge them alone.
        return _heavy_shape(tail[: widest + 1], widest + 1, margin)
    # Near the median Hill's estimate is high for every law, so discount what a lognormal gives.
    lognormal = np.expm1(-special.ndtri((np.arange(depth + 1) + 0.5) / (2 * beyond)))
    hill_excess = spacings.mean() - max(_spacings(lognormal).mean(), _INFINITE_VARIANCE)
    shape = pareto_shape((tail[tail > tail[-1]] - tail[-1])[::-1])
    evidence = (hill_excess + shape - _INFINITE_VARIANCE) * np.sqrt(depth)
    return max(shape, _INFINITE_VARIANCE) if evidence > margin else 0.0


def _spacings(tail: Array) -> Array:
    """i log(x_i / x_i+1): exponential in a Pareto tail, and their mean is Hill's estimate."""
    return np.asarray(np.arange(1, len(tail)) * -np.diff(np.log(tail)))


def pareto_shape(excess: Array) -> float:
    """The generalized Pareto shape of ascending exceedances (Zhang and Stephens 2009)."""
    excess = excess / excess[-1]
    spokes = np.arange(1, 31) - 0.5
    rates = 1 + (1 - np.sqrt(30 / spokes)) / (3 * max(excess[len(excess) // 4], 1e-100))
    rates = rates[rates != 0]  # whole numbers can land on it, where the likelihood is 0 / 0
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    likelihood = len(excess) * (np.log(-rates / shapes) - shapes - 1)
    posterior = np.exp(likelihood - likelihood.max())
    return float(np.log1p(-(posterior @ rates) / posterior.sum() * excess).mean())


def tilted_tail_index(values: Array, weights: Array, depth: int = _TILTED_DEPTH) -> float | None:
    """Hill's estimate of the tail index from at most `depth` weighted rows."""
    top = np.argsort(np.abs(values))[-min(len(values) // 4 + 1, _TILTED_DEPTH) :]
    sizes = np.abs(values[top])
    if len(top) < _LEAST_TILTED_DEPTH or sizes[0] <= 0:
        return None
    if sizes.max() < _CEILING * np.median(sizes):  # they crowd, as at the top of a peak
        return None
    sizes, weights = sizes[-depth:], weights[top[-depth:]]
    shape = weights @ np.log(sizes / sizes[0]) / weights.sum()
    return float(1 / shape) if shape > 0 else None
