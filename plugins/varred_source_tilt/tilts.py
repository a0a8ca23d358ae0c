"""Other laws for the normal scores of one source's draws, and how to fit one."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from varred_core import Array, Points, Segment

_NARROWEST, _WIDEST = 0.75, 3.0  # under the root of 1/2, the weights could have no variance
_WIDENING = 0.4  # of the spread, shared between the draws that are tilted
_BRANCHING = "uniform", "bernoulli"  # the draws that models compare with a threshold
_REACH, _BINS = 4.0, 2048  # a step then lies within 0.1% of chance of the model's own
_EDGES = special.ndtr(
    np.concatenate([[-np.inf], np.linspace(-_REACH, _REACH, _BINS - 1), [np.inf]])
)
_MOST_STEPS = 6  # each is a pass over the draws
_STEP_PRICE = 10.0  # in log likelihood: well over what the best of many cuts gains by luck
_LEAST_DENSITY = 0.1  # of a stepped law: one draw then multiplies a weight by ten at most
_EDGE = 2.0**-53


@dataclass(frozen=True)
class Shifted:
    """A normal law. It is close to the exponential tilt of any smooth law."""

    mean: float = 0.0
    spread: float = 1.0

    def move(self, z: Array) -> Array:
        return self.mean + self.spread * z

    def log_ratio(self, z: Array) -> Array:
        return np.asarray((z * z - ((z - self.mean) / self.spread) ** 2) / 2 - np.log(self.spread))

    def times(self, strength: float) -> "Shifted":
        return Shifted(strength * self.mean, self.spread**strength)

    def describe(self) -> str:
        return f"normal scores of mean {self.mean:+.2f} and spread {self.spread:.2f}"


@dataclass(frozen=True)
class Stepped:
    """A density of the uniforms that is constant between cuts, for `random() < p`."""

    cuts: Array
    """From 0 to 1."""
    moved_cuts: Array
    """The tilted chance of lying below each."""

    @property
    def mean(self) -> float:
        """Of the normal scores."""
        densities = np.exp(-(special.ndtri(self.cuts) ** 2) / 2) / np.sqrt(2 * np.pi)
        return float(-np.diff(densities) @ (np.diff(self.moved_cuts) / np.diff(self.cuts)))

    def move(self, z: Array) -> Array:
        moved = np.interp(special.ndtr(z), self.moved_cuts, self.cuts)
        return Points(moved.clip(_EDGE, 1 - _EDGE)[:, None]).normals[:, 0]

    def log_ratio(self, z: Array) -> Array:
        heights = np.log(np.diff(self.moved_cuts) / np.diff(self.cuts))
        ratios = np.full(z.shape, heights[0])
        for cut, rise in zip(special.ndtri(self.cuts[1:-1]), np.diff(heights), strict=True):
            ratios += rise * (z > cut)
        return ratios

    def times(self, strength: float) -> "Stepped":
        widths = np.diff(self.cuts)
        chances = widths * (np.diff(self.moved_cuts) / widths) ** strength
        return Stepped(self.cuts, np.append(0, chances.cumsum()) / chances.sum())

    def describe(self) -> str:
        pairs = zip(self.cuts[1:-1], self.moved_cuts[1:-1], strict=True)
        return ", ".join(f"below {cut:.3g} with chance {moved:.3g}" for cut, moved in pairs)


Tilt = Shifted | Stepped
UNTILTED = Shifted()


def widened(tilt: Tilt, draws: float) -> Tilt:
    """A lone draw, such as a count, needs more than its fitted spread. Many cannot afford it."""
    if isinstance(tilt, Stepped) or tilt == UNTILTED:
        return tilt
    return Shifted(tilt.mean, tilt.spread * (1 + _WIDENING / max(draws, 1)))


def fitted(source: Segment, z: Array, counts: Array) -> tuple[Tilt, float]:
    """The likeliest tilt, and its log likelihood, if (n, d) scores count as so many draws each."""
    used = ~np.isnan(z[:, source.columns])
    z, counts = z[:, source.columns][used], counts[:, source.columns][used]
    if not (total := counts.sum()) > 0:
        return UNTILTED, 0.0
    mean = counts @ z / total
    variance = counts @ (z - mean) ** 2 / total
    spread = float(np.clip(np.sqrt(variance), _NARROWEST, _WIDEST))
    gain = total * ((variance + mean**2 - variance / spread**2) / 2 - np.log(spread))
    if not (source.law.discrete if source.law else source.family in _BRANCHING):
        return Shifted(mean, spread), gain
    bins = ((z + _REACH) * ((_BINS - 2) / (2 * _REACH)) + 1).clip(0, _BINS - 1).astype(np.intp)
    stepped, stepped_gain = _stepped(np.append(0, np.bincount(bins, counts, _BINS).cumsum()))
    return (stepped, stepped_gain) if stepped_gain > gain else (Shifted(mean, spread), gain)


def _stepped(below: Array) -> tuple[Stepped, float]:
    """Binary segmentation of the counts below each edge. Steps after the first pay a price."""
    cuts, gain = [0, _BINS], 0.0
    while len(cuts) - 2 < _MOST_STEPS:
        rise, cut = max(_best_cut(below, low, high) for low, high in pairwise(cuts))
        price = _STEP_PRICE * (len(cuts) > 2)
        if rise <= price:
            break
        cuts, gain = sorted([*cuts, cut]), gain + rise - price
    chances = np.maximum(np.diff(below[cuts]) / below[-1], _LEAST_DENSITY * np.diff(_EDGES[cuts]))
    return Stepped(_EDGES[cuts], np.append(0, chances.cumsum()) / chances.sum()), gain


def _best_cut(below: Array, low: int, high: int) -> tuple[float, int]:
    def likelihood(start: Array | int, end: Array | int) -> Array:
        counts = (below[end] - below[start]).clip(0)
        return np.asarray(special.xlogy(counts, counts / (_EDGES[end] - _EDGES[start])))

    inside = np.arange(low + 1, high)
    if not len(inside):
        return 0.0, low
    rises = likelihood(low, inside) + likelihood(inside, high) - likelihood(low, high)
    return float(rises.max()), int(inside[rises.argmax()])
