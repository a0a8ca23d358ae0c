"""Sobol' indices as ratios of variances, from independent estimates of those variances.

    first-order = Var E[f | group] / Var f,   total = E Var[f | all but the group] / Var f

Each estimate picks two points and freezes a group between them (Saltelli et al. 2010).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.scheduling.sensitivity.groups import Group

Function = Callable[[Points], Array]

_CAUTION = 3
"""The chance of a miss is divided by this: a part is a mean of squares, whose few estimates are
skewed, and a reader takes in many indices at a glance."""


@dataclass(frozen=True)
class Indices:
    """Each array is (2, groups): the first-order indices, and then the total ones."""

    value: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, parts: Array, variances: Array, confidence: float) -> "Indices":
        """From k estimates: (k, 2, groups) parts of the (k,) variances."""
        count, variance = len(variances), variances.mean()
        value = parts.mean(axis=0) / variance
        deviations = (parts - value * variances[:, None, None]) / variance
        quantile = special.stdtrit(count - 1, 1 - (1 - confidence) / 2 / _CAUTION)
        margin = quantile * deviations.std(axis=0, ddof=1) / np.sqrt(count)
        return cls(value, value - margin, value + margin)

    def narrower(self, other: "Indices") -> "Indices":
        """Each index from whichever knows it better. NaN stands for not at all."""
        is_ours = np.isnan(other.value) | (self.high - self.low <= other.high - other.low)
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Indices(*(np.where(is_ours, ours, theirs) for ours, theirs in pairs))

    def bounded(self) -> "Indices":
        """Within 0 <= first-order <= total <= 1."""
        first, total = self.value.clip(0, 1)
        value = np.array([np.fmin(first, total) + 0 * first, total])
        low, high = self.low.clip(0, 1), self.high.clip(0, 1)
        return Indices(value, np.minimum(low, value), np.maximum(high, value))


def picked_and_frozen(
    first: Function, second: Function, pairs: Points, groups: Sequence[Group]
) -> tuple[Array, float]:
    """The (2, groups) parts of the variance, and the variance. `pairs` are points side by side.

    The functions are the same but for any draws beyond the points. Their mean should be near zero.
    """
    a, b = np.hsplit(pairs.uniforms, 2)
    at_a, at_b = first(Points(a)), second(Points(b))
    changes = np.array([first(Points(mixed)) - at_a for mixed in swapped(a, b, groups)])
    parts = np.array([changes @ at_b / len(b), (changes**2).mean(axis=1) / 2])
    return parts, float(np.mean((at_a - at_b) ** 2) / 2)


def swapped(a: Array, b: Array, groups: Sequence[Group]) -> Iterator[Array]:
    """For each group, the rows of `a` with that group's coordinates from `b`."""
    for group in groups:
        mixed = a.copy()
        mixed[:, group.columns] = b[:, group.columns]
        yield mixed
