"""A curve of a sum of effects, one for each coordinate.

    f(x) ~ g(s),   s = a_1(x_1) + ... + a_d(x_d)

It holds payoffs on a total, products of factors and functions of a distance. The link g is a line
plus a Fourier series, and the coordinates are independent, so the mean is exact:

    E exp(i w s) = prod_j E exp(i w a_j(x_j))
"""

from dataclasses import dataclass, replace

import numpy as np

from varred_core import Array, Points
from varred_surrogate.coordinates import Cells, Coordinates, cells, cosines
from varred_surrogate.ridge import Ridge

_FREQUENCIES = 2 * np.pi / 16 * np.arange(1, 25)
"""Of the link, whose period is 16 standard deviations of the index."""
_ADDITIVE_STEPS, _LINKED_STEPS = 4, 8
_MOST_AXES, _MOST_WAVES, _MOST_ORDERS = 64, 6, 16
_MOST_TERMS = 160
"""Unless two orders for each column are more."""
_TABLE_SIZE = 2**15
"""Cells of all the axes together."""


@dataclass(frozen=True)
class Terms:
    """What an index is a sum of: each shape of one axis, or of a slow wave along a path."""

    flat: Array
    cells: Cells
    columns: Array
    """(d, q): the part that each axis has in each column. A term is a column and a shape."""

    def __call__(self, points: Points) -> Array:
        """(n, p) values, of mean zero."""
        shapes = self.cells.shapes[self.flat.astype(np.intp), self.cells.locate(points, self.flat)]
        return np.asarray((self.columns.T @ shapes).reshape(len(points), -1))

    def effects(self, coefficients: Array) -> Array:
        """(d, orders): how much of each shape each axis has."""
        return np.asarray(self.columns @ coefficients.reshape(self.columns.shape[1], -1))


@dataclass(frozen=True)
class Index:
    """The fit, as features whose coefficients have standard normal priors."""

    terms: Terms
    coefficients: Array
    """(p,): of the terms. The index has variance 1."""
    link: Array
    """The coefficients of `_link_features`."""
    link_spreads: Array
    term_spreads: Array
    additive_spreads: Array
    """(p,): the prior of a fit without a link."""
    unexplained: float
    """The share of the variance that it leaves."""

    def effects(self) -> Array:
        return self.terms.effects(self.coefficients)

    def features(self, points: Points) -> tuple[Array, Array, Array]:
        """Those of the link and of small changes to the index; those of a plain sum; g'(s)."""
        terms = self.terms(points)
        curves, slopes = _link_features(terms @ self.coefficients)
        slope = slopes @ self.link
        linked = np.hstack([curves * self.link_spreads, slope[:, None] * terms * self.term_spreads])
        return linked, terms * self.additive_spreads, slope

    def means(self) -> Array:
        """The exact means of the first set of features. Those of the second are zero."""
        terms, effects = self.terms, self.effects()
        # [frequency, axis]: E exp(i w a_j), and then the same times each shape.
        moments = np.empty((len(_FREQUENCIES), len(effects), 1 + effects.shape[1]), complex)
        for flat in np.unique(terms.flat):
            shapes, axes = terms.cells.shapes[int(flat)], terms.flat == flat
            weights = np.c_[np.ones(len(shapes)), shapes].T * terms.cells.chances[int(flat)]
            turn = np.exp(1j * _FREQUENCIES[0] * (shapes @ effects[axes].T))
            wave = np.ones_like(turn)
            for harmonic in moments:
                wave *= turn
                harmonic[axes] = (weights @ wave.view(float)).view(complex).T
        factors, ones = moments[:, :, 0], np.ones((len(moments), 1))
        before = np.c_[ones, factors[:, :-1]].cumprod(axis=1)
        after = np.c_[ones, factors[:, :0:-1]].cumprod(axis=1)[:, ::-1]
        rates = 1j * _FREQUENCIES * self.link[1:].view(complex).conj()
        changes = np.einsum("w,wj,wjk->jk", rates, before * after, moments[:, :, 1:]).real
        return np.asarray(
            np.r_[
                np.r_[0, factors.prod(axis=1).view(float)] * self.link_spreads,
                (terms.columns.T @ changes).ravel() * self.term_spreads,
            ]
        )


def fit_index(points: Points, y: Array, coordinates: Coordinates) -> Index:
    """Gauss-Newton steps for the index, each followed by a new link. y has variance 1."""
    terms, prior = _choose_terms(points, y, coordinates)
    x = terms(points)
    for _ in range(_ADDITIVE_STEPS):
        coefficients, prior = prior.step(x, y)
    additive, link_prior = prior, _link_prior()
    for step in range(_LINKED_STEPS + 1):
        spread = float(np.linalg.norm(terms.effects(coefficients))) or 1.0
        coefficients = coefficients / spread
        prior = replace(prior, variances=prior.variances / spread**2)
        index = x @ coefficients
        curves, slopes = _link_features(index)
        link, link_prior = replace(link_prior, noise=prior.noise).step(curves, y)
        if step < _LINKED_STEPS:
            slope = slopes @ link
            coefficients, prior = prior.step(slope[:, None] * x, y - curves @ link + slope * index)
    spreads = (np.sqrt(ridge.variances) for ridge in (link_prior, prior, additive))
    return Index(terms, coefficients, link, *spreads, float(np.clip(prior.noise, 1e-8, 1)))


def _choose_terms(points: Points, y: Array, coordinates: Coordinates) -> tuple[Terms, Ridge]:
    """As many terms as the rows can carry, with a prior that favours the simple ones."""
    rows, dimension = points.shape
    z = points.normals
    evidence = (y @ z) ** 2 + (y @ (z**2 - 1)) ** 2 / 2
    axes = np.sort(np.argsort(-evidence, kind="stable")[:_MOST_AXES])
    columns = [np.equal.outer(np.arange(dimension), axes).astype(float)]
    variances = [np.full(len(axes), 0.5 / dimension)]
    paths = sorted(coordinates.paths(), key=lambda path: -evidence[path].sum())[:_MOST_WAVES]
    for path in paths:
        count = min(len(path) // 4, _MOST_WAVES)
        columns.append(np.zeros((dimension, count)))
        columns[-1][path] = cosines(len(path), count)
        variances.append(0.5 / len(paths) / np.arange(1, count + 1) ** 2)
    width = sum(map(len, variances))
    orders = int(np.clip(min(rows, _MOST_TERMS) // width, 2, _MOST_ORDERS))
    column, order = np.divmod(np.arange(width * orders), orders)
    prior = Ridge(
        np.concatenate(variances)[column] / (1 + order) ** 2,
        groupings=(2 * order + (column >= len(axes)), column),
    )
    count = int(np.clip(_TABLE_SIZE >> (dimension - 1).bit_length(), 64, 4096))
    return Terms(coordinates.flat, cells(count, orders), np.hstack(columns)), prior


def _link_prior() -> Ridge:
    """The spectrum of a curve with a kink, which each octave may then leave."""
    harmonics = np.repeat(np.arange(1, len(_FREQUENCIES) + 1), 2)
    step = np.append(1, 1 / (1 + np.repeat(_FREQUENCIES, 2) ** 2))
    octaves = np.append(0, 1 + np.log2(harmonics).astype(np.intp))
    return Ridge(0.3 * step**3, groupings=(octaves,), ceilings=step**1.5)


def _link_features(index: Array) -> tuple[Array, Array]:
    """The index, then the cosine and sine of each frequency; and their derivatives."""
    turn = np.exp(1j * _FREQUENCIES[0] * index)
    waves = np.repeat(turn[:, None], len(_FREQUENCIES), axis=1).cumprod(axis=1)
    slopes = waves * (1j * _FREQUENCIES)
    return (
        np.column_stack([index, waves.view(float)]),
        np.column_stack([np.ones(len(index)), slopes.view(float)]),
    )
