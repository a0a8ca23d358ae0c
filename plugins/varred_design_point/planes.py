"""The tangent planes of separate modes of failure, traced on the model itself.

A system that fails when any of its parts does has a margin full of creases, which no smooth
surrogate can learn in more than a few dimensions. One gradient in each mode gives them all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from varred_core import Array
from varred_design_point.runs import Runs

Margin = Callable[[Array], Array]
"""From (n, d) normal scores."""

_STEP = 0.01  # of a finite difference, in standard deviations
_BISECTIONS = 6
_SLACK = 0.25  # a failed row this near to a plane is put down to it
_MOST_MISSES = 2  # gradients in a row that lead to nothing new, as in a wedge or a bowl
_POWERS = np.arange(1, 4)


@dataclass(frozen=True)
class Planes:
    """The margin near plane k is about slope_k (normal_k . z - distance_k)."""

    normals: Array  # (k, d)
    distances: Array  # (k,)
    slopes: Array  # (k,)

    @classmethod
    def none(cls, dimension: int) -> "Planes":
        return cls(np.empty((0, dimension)), np.empty(0), np.empty(0))

    @classmethod
    def through(cls, feet: Array) -> "Planes":
        distances = np.linalg.norm(feet, axis=1)
        return cls(feet / np.where(distances, distances, 1)[:, None], distances, np.ones(len(feet)))

    def __len__(self) -> int:
        return len(self.distances)

    def feet(self) -> Array:
        """(k, d): the point of each that is nearest to the origin."""
        return np.asarray(self.normals * self.distances[:, None])

    def depths(self, z: Array) -> Array:
        """(n, k): how far past each plane each point is."""
        return np.asarray(z @ self.normals.T - self.distances)

    def account_for(self, z: Array) -> Array:
        """(n,): whether a failure at each point can be put down to some plane."""
        return np.asarray((self.depths(z) > -_SLACK).any(axis=1))

    def features(self, z: Array) -> Array:
        """(n, 4), if there are planes: the largest margin, and powers of the greatest depth."""
        if not len(self):
            return np.empty((len(z), 0))
        depths = self.depths(z)
        deepest = depths.max(axis=1, keepdims=True)
        return np.column_stack([(depths * self.slopes).max(axis=1), deepest**_POWERS])

    def gradients(self, z: Array, coefficients: Array) -> Array:
        """(n, d): of a sum of the features."""
        if not len(self):
            return np.zeros_like(z)
        depths = self.depths(z)
        largest, deepest = (depths * self.slopes).argmax(axis=1), depths.argmax(axis=1)
        rises = depths.max(axis=1, keepdims=True) ** (_POWERS - 1) @ (_POWERS * coefficients[1:])
        linear = (coefficients[0] * self.slopes)[largest, None] * self.normals[largest]
        return np.asarray(linear + rises[:, None] * self.normals[deepest])

    def with_plane(self, normal: Array, distance: float, slope: float) -> "Planes":
        return Planes(
            np.vstack([self.normals, normal]),
            np.append(self.distances, distance),
            np.append(self.slopes, slope),
        )


def traced(
    runs: Runs,
    failed: Array,
    planes: Planes,
    expected: Margin,
    spare: int,
    most: float = np.inf,
    bisections: int = _BISECTIONS,
) -> Planes:
    """Add a plane for each failed point that no earlier plane accounts for, the nearest first.

    It stops once it finds only what was `expected`, or only `spare` of the budget would be left.
    """
    misses = 0
    for point in failed[np.linalg.norm(failed, axis=1).argsort()]:
        if planes.account_for(point[None])[0]:
            continue
        is_affordable = runs.budget - spare >= cost_of_a_plane(len(point))
        if misses == _MOST_MISSES or len(planes) >= most or not is_affordable:
            break
        normal = _uphill(runs.margins_at, point)
        crossing = _crossing(runs.add, normal, runs.reach, bisections) if normal.any() else None
        if crossing is None:
            misses += 1
            continue
        distance, slope = crossing
        planes = planes.with_plane(normal, distance, slope)
        is_news = abs(expected(distance * normal[None])[0]) > _SLACK * slope
        misses = 0 if is_news else misses + 1
    return planes


def unforeseen(z: Array) -> Array:
    """An expected margin against which every plane is news."""
    return np.full(len(z), np.inf)


def cost_of_a_plane(dimension: int) -> int:
    """In runs of the model, at most."""
    return dimension + _BISECTIONS + 3


def _uphill(margin: Margin, point: Array) -> Array:
    """The gradient's direction, or zeros. Three runs do if the most extreme input acts alone."""
    steps = -np.copysign(_STEP, point)  # inward, where the model is known to run
    axes, first = np.diag(steps), np.abs(point).argmax()
    uneven = (steps - axes[first]) * np.linspace(1, 2, len(point))  # so that no changes cancel
    here, alone, rest = margin(point + np.array([0 * steps, axes[first], uneven]))
    changes, others = np.zeros(len(point)), np.arange(len(point)) != first
    changes[first] = alone - here
    if rest != here:
        changes[others] = margin(point + axes[others]) - here
    gradient = changes / (np.abs(changes).max() or 1) / steps
    return np.asarray(gradient / (np.linalg.norm(gradient) or 1))


def _crossing(
    margin: Margin, ray: Array, reach: float, bisections: int
) -> tuple[float, float] | None:
    """Where the ray enters the failure region within reach, and the margin's slope there."""
    near, far, inside, outside = 0.0, reach, np.nan, margin(reach * ray[None])[0]
    if outside <= 0:
        return None
    for _ in range(bisections):
        middle = (near + far) / 2
        if (value := margin(middle * ray[None])[0]) > 0:
            far, outside = middle, value
        else:
            near, inside = middle, value
    slope = (outside - inside) / (far - near)
    return (far - outside / slope, slope) if near else None
