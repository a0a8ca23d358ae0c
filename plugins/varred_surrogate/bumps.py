"""Gaussian bumps in the few directions that matter, at several widths.

    k(x, c) = sum_l amplitude_l exp(-sharpness_l |x - c|^2)

Each direction is a uniform or a standard normal, and they are independent. So the mean of a bump
is a product of closed forms. O'Hagan (1991).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from varred_core import Array, Points
from varred_surrogate.coordinates import Coordinates, cosines

SHARPNESS = np.array([1.0, 4.0, 16.0])
"""Each bump is half as wide as the last, so that together they can follow a kink."""
_FEW = 12
"""Up to so many coordinates, each is a direction."""
_MOST_AXES, _MOST_BLENDS = 8, 5
"""A few hundred bumps cannot fill more directions than these."""
_STANDS_OUT = 0.2
"""An axis is a direction if it has this share of its own effect and all the smaller ones."""
_LEAST_NEW = 1e-3
"""A blend is dropped if the earlier ones leave less than this of it."""
_LEAST_EXPONENT = -600 / SHARPNESS[-1]
"""Arithmetic on numbers that underflow is very slow."""
_HALF_RANGE = np.sqrt(3)
"""Of a uniform with variance 1."""


@dataclass(frozen=True)
class Directions:
    """Some uniform axes, and then orthonormal blends of the other axes' normal scores."""

    uniform: Array
    """The indices of the uniform axes."""
    blends: Array
    """(d, m)"""

    def __call__(self, points: Points) -> Array:
        """(n, directions), each of mean 0 and variance 1."""
        uniforms = (2 * points.uniforms[:, self.uniform] - 1) * _HALF_RANGE
        return np.hstack([uniforms, points.normals @ self.blends])

    def bump_means(self, centres: Array, rates: Array) -> Array:
        """E exp(-sum_j (rates_j (x_j - c_j))^2) for each of (n, directions) centres c."""
        flat, normal = np.hsplit(centres, [len(self.uniform)])
        a, b = np.split(rates, [len(self.uniform)])
        spans = special.erf(a * (_HALF_RANGE - flat)) + special.erf(a * (_HALF_RANGE + flat))
        spans *= np.sqrt(np.pi) / (4 * _HALF_RANGE * a)
        bells = np.exp(-((b * normal) ** 2) / (1 + 2 * b**2)) / np.sqrt(1 + 2 * b**2)
        return np.asarray(spans.prod(axis=1) * bells.prod(axis=1))

    def shares(self, effects: Array) -> Array:
        """How much of an index with these (d, orders) effects lies along each direction."""
        slopes, curves = effects[:, 0], (effects[:, 1:] ** 2).sum(axis=1)
        along = (slopes @ self.blends) ** 2 + curves @ self.blends**2
        return np.append((effects[self.uniform] ** 2).sum(axis=1), along)


def choose_directions(effects: Array, coordinates: Coordinates) -> Directions:
    """The axes whose (d, orders) effects stand out; and the slope of the rest, with its changes.

    Steps of a path interact through partial sums, which the slope times slow waves can follow.
    """
    dimension = len(effects)
    axes = np.arange(dimension)
    if dimension > _FEW:
        sizes = (effects**2).sum(axis=1)
        ranked = np.argsort(-sizes, kind="stable")
        stands_out = sizes[ranked] > _STANDS_OUT * sizes[ranked][::-1].cumsum()[::-1]
        axes = ranked[: 1 + np.flatnonzero(stands_out[:_MOST_AXES]).max(initial=-1)]
    slope = np.where(np.isin(np.arange(dimension), axes), 0, effects[:, 0])
    waves = np.zeros((dimension, _MOST_BLENDS))
    for path in coordinates.paths():
        waves[path] = cosines(len(path), _MOST_BLENDS) * np.sqrt(len(path))
    waves[:, 0] = 1
    blends = np.equal.outer(np.arange(dimension), axes[~coordinates.flat[axes]]).astype(float)
    for blend in (slope[:, None] * waves).T:
        new = blend - blends @ (blend @ blends)
        if np.linalg.norm(new) > _LEAST_NEW * np.linalg.norm(slope):
            blends = np.c_[blends, new / np.linalg.norm(new)]
    return Directions(axes[coordinates.flat[axes]], blends)


def bumps(x: Array, centres: Array) -> Array:
    """exp(-sharpness |x - c|^2) for each sharpness, as a (sharpness, n, centres) array."""
    layers = np.empty((len(SHARPNESS), len(x), len(centres)))
    widest = np.matmul(2 * x, centres.T, out=layers[0])
    widest -= (x * x).sum(axis=1, keepdims=True)
    widest -= (centres * centres).sum(axis=1)
    np.exp(np.maximum(widest, _LEAST_EXPONENT, out=widest), out=widest)
    for wider, narrower in pairwise(layers):
        np.square(np.square(wider, out=narrower), out=narrower)
    return layers


def blend(amplitudes: Array, layers: Array) -> Array:
    """sum_l amplitudes[l] layers[l]"""
    return np.asarray(amplitudes @ layers.reshape(len(layers), -1)).reshape(layers.shape[1:])
