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

CONVINCING, SUSPICIOUS = 30.0, 4.0
"""Margins for `Tail.is_heavy`. A Pareto law of index 1.5 nearly always passes the first by 10,000
rows, and a lognormal of sigma 1 hardly ever. The second errs the other way, and costs only rows."""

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

_OUTER_RANK, _INNER_RANK = 10, 200
_OUTER_NOISE = 0.25  # in the logarithm of that quantile, where the variance is infinite
_LEAST_FALL = 3  # in the chance of exceeding, between the two ranks


@dataclass(frozen=True)
class Tail:
    depth: int
    """How many rows it holds."""
    hill: float
    benchmark: float
    """What Hill's estimate is at this depth for a lognormal of sigma 1, or 1/2 if that is more.
    Near the median it is high for every law."""
    shape: float
    """Of the generalized Pareto fit."""

    @property
    def index(self) -> float:
        return 1 / max(self.shape, _INFINITE_VARIANCE)

    @property
    def heaviness(self) -> float:
        return self.hill / self.benchmark

    def is_heavy(self, margin: float) -> bool:
        """Whether the two estimates together exceed their benchmarks by `margin / depth`.

        A shallow tail needs much more evidence: it is noisy, and too near the bulk to show a bound.
        """
        return self.hill - self.benchmark + self.shape - _INFINITE_VARIANCE > margin / self.depth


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

    def tails(self, sample: Array, rows: int) -> list[Tail]:
        """Each tail that reaches far enough to matter, and has the rows to be judged.

        These are the extremes of `rows` values, and `sample` is a fair part of those values.
        """
        median = float(np.median(sample))
        upper, lower = self.highest[::-1] - median, median - self.lowest
        reach = max(
            side[0] * (_REACH_PAST_A_BOUND if _is_crowded(side) else _LEAST_REACH)
            for side in (upper, lower)
        )
        found = []
        for side, share in (upper, np.mean(sample > median)), (lower, np.mean(sample < median)):
            if side[0] > reach:
                distances = side[side > 0]
                beyond = len(distances) if len(distances) < KEPT else max(share * rows, KEPT)
                found.append(_tail(distances, beyond))
        return [tail for tail in found if tail is not None]


def _is_crowded(distances: Array) -> bool:
    """Whether the farthest of these descending distances sit at a bound."""
    return len(distances) >= _CROWD and bool(
        distances[_CROWD - 1] > (1 - _CROWD_WIDTH) * distances[0]
    )


def reach_their_bound(weights: Array, counted: Array) -> bool:
    """Whether importance weights crowd at a bound, and several of those that count come near it."""
    descending = -np.sort(-weights)
    near = counted > descending[0] / _REACH_PAST_A_BOUND
    return _is_crowded(descending) and int(near.sum()) >= _CROWD


def rough_chance(margins: Array) -> float:
    """That a margin is positive: as seen, or as the top quarter's probability plot goes on."""
    count = len(margins)
    top = np.sort(margins)[-max(count // 4, 2) :]
    if top[-1] > 0 or not np.ptp(top):
        return float(np.mean(margins > 0))
    scores = special.ndtri((np.arange(count - len(top), count) + 0.5) / count)
    slope, middle = np.polyfit(scores, top, 1)
    return float(min(special.ndtr(middle / slope), 1 / count))


def looks_light(sample: Array) -> bool:
    """Whether no tail shows even a hint of an infinite variance."""
    return not any(tail.is_heavy(0.0) for tail in Extremes.of(sample).tails(sample, len(sample)))


def _tail(distances: Array, beyond: float) -> Tail | None:
    """From the largest, in descending order, of `beyond` distances from the median."""
    depth = int(min(_TAIL_SHARE * beyond, _TAIL_GROWTH * np.sqrt(beyond), len(distances) - 1))
    tail = distances[: depth + 1]
    if depth < _LEAST_DEPTH or len(np.unique(tail)) < _LEAST_DISTINCT:
        return None
    spacings = _spacings(tail)
    widest = int(spacings.argmax())
    if spacings[widest] > (np.log(depth) + _BREAK) * np.delete(spacings, widest).mean():
        # The rows beyond a break are of another kind, such as a rare penalty: judge them alone.
        return _tail(tail[: widest + 1], widest + 1)
    lognormal = np.expm1(-special.ndtri((np.arange(depth + 1) + 0.5) / (2 * beyond)))
    benchmark = max(float(_spacings(lognormal).mean()), _INFINITE_VARIANCE)
    shape = pareto_shape((tail[tail > tail[-1]] - tail[-1])[::-1])
    return Tail(depth, float(spacings.mean()), benchmark, shape)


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


def tilted_tail_index(values: Array, weights: Array) -> float | None:
    """The tail index of the law that these importance weights restore, heavy or not.

    It is the slope of log P(|X| > x) against log x between two far rows, taken on the light side.
    Hill's estimate would rest on the few rows with the largest weights.
    """
    # Ranks are of distinct sizes, for a strong tilt piles rows up where floating point ends.
    distinct = np.unique(magnitudes := np.abs(values))
    depth = min(len(distinct) // 4, _INNER_RANK)
    if depth < _LEAST_FALL * _OUTER_RANK:
        return None
    sizes = distinct[[-_OUTER_RANK, -depth]]
    chances = (magnitudes >= sizes[:, None]) @ weights
    if not 0 < _LEAST_FALL * chances[0] < chances[1]:
        return None
    rise = -np.diff(np.log(sizes))[0] - _OUTER_NOISE
    return float(np.diff(np.log(chances))[0] / rise) if rise > 0 else None
