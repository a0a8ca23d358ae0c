"""The tangent planes of separate modes of failure, traced on the model itself.

A system that fails when any of its parts does has a margin full of creases, which no smooth
surrogate can learn in more than a few dimensions. One gradient in each mode gives them all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from varred_core import Array

Margin = Callable[[Array], Array]
"""From (n, d) normal scores."""

_STEP = 0.01  # of a finite difference, in standard deviations
_BISECTIONS = 6
_SLACK = 0.25  # a failed row this near to a plane is put down to it
_MOST_MISSES = 2  # gradients that lead to no failure, as in a wedge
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

    def __len__(self) -> int:
        return len(self.distances)

    def feet(self) -> Array:
        """(k, d): the point of each that is nearest to the origin."""
        return np.asarray(self.normals * self.distances[:, None])

    def depths(self, z: Array) -> Array:
        """(n, k): how far past each plane each point is."""
        return np.asarray(z @ self.normals.T - self.distances)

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
    margin: Margin, failed: Array, reach: float, rows_left: Callable[[], int], planes: Planes
) -> Planes:
    """Add a plane for each of these failed points that no earlier plane accounts for."""
    misses = 0
    for point in failed:
        if (planes.depths(point[None]) > -_SLACK).any():
            continue
        if misses == _MOST_MISSES or rows_left() < len(point) + _BISECTIONS + 4:
            break
        normal = _uphill(margin, point)
        crossing = _crossing(margin, normal, reach) if normal.any() else None
        if crossing is None:
            misses += 1
        else:
            planes = planes.with_plane(normal, *crossing)
    return planes


def _uphill(margin: Margin, point: Array) -> Array:
    """The gradient's direction, or zeros. Three runs show it if the most extreme input acts alone."""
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


def _crossing(margin: Margin, ray: Array, reach: float) -> tuple[float, float] | None:
    """Where the ray enters the failure region within reach, and the margin's slope there."""
    near, far, inside, outside = 0.0, reach, np.nan, margin(reach * ray[None])[0]
    if outside <= 0:
        return None
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        if (value := margin(middle * ray[None])[0]) > 0:
            far, outside = middle, value
        else:
            near, inside = middle, value
    slope = (outside - inside) / (far - near)
    return (far - outside / slope, slope) if near else None
