"""The surrogate's Gaussian process: bumps, an index model, a plain sum and noise, added up.

    h(x) = sum_i alpha_i k(x, x_i),   alpha = K^-1 y,   E h = sum_i alpha_i E k(x, x_i)

The mean of h is exact for any alpha, so neither a wrong prior nor a rounded solution biases it.
"""

from dataclasses import dataclass

import numpy as np

from varred_core import Array, Points
from varred_surrogate.bumps import SHARPNESS, Directions, blend, bumps, choose_directions
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.index import Index, fit_index
from varred_surrogate.likelihood import JITTER, Likelihood

_TUNING_ROWS = 192
"""More rows would cost their cube, and change the widths little."""
_FIRST_RATE, _STEEPEST_RATE = 0.5, 3.0
"""Per standard deviation: of all the directions together, and of any one."""
_FIRST_HEIGHTS, _GREATEST_HEIGHTS = np.array([3, 0.3, 0.03]), (1e3, 10, 10)
"""The first are in what the index leaves. Very wide, high bumps act as a polynomial."""
_FIRST_INDEX, _FIRST_NOISE, _GREATEST_NOISE = 0.3, 0.1, 2.0
"""The index has seen these rows, so it is not trusted in full."""
_LEAST_SHARE = 1e-3
"""A direction without an effect of its own may still interact with another."""
_BLOCK = 32
"""Rows of a covariance matrix that are built at once, so that the work stays in the cache."""


@dataclass(frozen=True)
class Sites:
    """n points, as the process sees them."""

    features: Array
    """(n, p): a constant, and then features of mean zero, each times its prior spread."""
    positions: Array
    """(n, directions)"""

    def __getitem__(self, rows: Array | slice) -> "Sites":
        return Sites(self.features[rows], self.positions[rows])


@dataclass(frozen=True)
class Process:
    """A prior for a target of mean 0 and variance 1."""

    index: Index
    index_means: Array
    directions: Directions
    rates: Array
    """(directions,): the reciprocal widths of the widest bump."""
    heights: Array
    """The variance of each width of bump."""
    amplitudes: Array
    """(2,): of the index model's features, and of the plain sum's."""
    noise: float
    """The variance of what the process cannot follow."""

    def sites(self, points: Points) -> Sites:
        points = points[:, : len(self.directions.blends)]
        linked, additive = self.index.features(points)
        spreads = np.sqrt(self.amplitudes)
        level = np.full(len(points), np.hypot(*spreads))
        features = [level, (linked - self.index_means) * spreads[0], additive * spreads[1]]
        return Sites(np.column_stack(features), self.directions(points))

    def covariance(self, centres: Sites) -> Array:
        """(n, n), noise included. Only the lower triangle is complete."""
        matrix = centres.features @ centres.features.T
        for start in range(0, len(matrix), _BLOCK):
            block = slice(start, start + _BLOCK)
            matrix[block, : block.stop] += self._bumps(centres[block], centres[: block.stop])
        matrix.flat[:: len(matrix) + 1] += self.noise + JITTER * matrix.diagonal()
        return np.asarray(matrix)

    def predict(self, sites: Sites, centres: Sites, coefficients: Array) -> Array:
        """h at the sites, for (centres, t) coefficients."""
        values = sites.features @ (centres.features.T @ coefficients)
        for start in range(0, len(values), _BLOCK):
            block = slice(start, start + _BLOCK)
            values[block] += self._bumps(sites[block], centres) @ coefficients
        return np.asarray(values)

    def means(self, centres: Sites) -> Array:
        """(n,): E k(x, x_i) for each centre."""
        means = [
            self.directions.bump_means(centres.positions, self.rates * np.sqrt(sharpness))
            for sharpness in SHARPNESS
        ]
        return np.asarray(self.heights @ means + self.amplitudes.sum())

    def _bumps(self, sites: Sites, centres: Sites) -> Array:
        layers = bumps(sites.positions * self.rates, centres.positions * self.rates)
        return blend(self.heights, layers)


def fit_process(points: Points, y: Array, coordinates: Coordinates) -> Process:
    """y has mean 0 and variance 1. The index learns from all the rows, the rest from the first."""
    points = points[:, : len(coordinates.flat)]
    index = fit_index(points, y, coordinates)
    means, effects = index.means(), index.effects()
    directions = choose_directions(effects, coordinates)

    points, y = points[:_TUNING_ROWS], y[:_TUNING_ROWS]
    linked, additive = index.features(points)
    grams = np.array([features @ features.T + 1 for features in (linked - means, additive)])
    likelihood = Likelihood(y, directions(points), grams)

    shares, left = np.sqrt(directions.shares(effects) + _LEAST_SHARE), index.unexplained
    guesses_and_ceilings = [
        *((_FIRST_RATE * np.sqrt(share / shares.sum()), _STEEPEST_RATE) for share in shares),
        *zip(_FIRST_HEIGHTS * left, _GREATEST_HEIGHTS, strict=True),
        (_FIRST_INDEX, 1),
        (left, 1),
        (_FIRST_NOISE * left, _GREATEST_NOISE),
    ]
    found = likelihood.maximize(*np.transpose(guesses_and_ceilings))
    rates, heights, amplitudes = np.split(found[:-1], np.cumsum([len(shares), len(SHARPNESS)]))
    return Process(index, means, directions, rates, heights, amplitudes, noise=found[-1])
