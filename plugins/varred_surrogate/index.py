"""A curve of a sum of effects, one for each coordinate.

    f(x) ~ g(s),   s = a_1(x_1) + ... + a_d(x_d)

It holds payoffs on a total, products of factors and functions of a distance. The link g is a line
plus a Fourier series, and the coordinates are independent, so the mean is exact:

    E exp(i w s) = prod_j E exp(i w a_j(x_j))
"""

from dataclasses import dataclass, replace

import numpy as np

from varred_core import Array, Points, RidgePrior, fit_ridge
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.terms import Terms, choose_terms

_PERIOD = 16
"""Of the link's Fourier series, in standard deviations of the index."""
_FREQUENCIES = 2 * np.pi / _PERIOD * np.arange(1, 25)
_LEVELS = np.linspace(-_PERIOD, _PERIOD, 1024, endpoint=False)
_ADDITIVE_STEPS, _LINKED_STEPS = 3, 8
"""A plain sum gives the first index; the link then sharpens it."""
_FIRST_LINK_VARIANCE = 0.3
_SMOOTH, _ROUGH = 3.0, 1.5
"""How fast a link's spectrum falls, as powers of a step's: at first, and at the slowest."""
_LEAST_UNEXPLAINED = 1e-8
"""Less than this is lost in cutting the axes into cells."""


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

    def features(self, points: Points) -> tuple[Array, Array]:
        """Those of the link and of small changes to the index; and those of a plain sum."""
        terms = self.terms(points)
        curves, slopes = _link_features(terms @ self.coefficients)
        slope = slopes @ self.link
        linked = np.hstack([curves * self.link_spreads, slope[:, None] * terms * self.term_spreads])
        return linked, terms * self.additive_spreads

    def overshoot(self, points: Points) -> tuple[float, float]:
        """Past the range of s at these points: E |s - edge|^3, E |g - g(edge)|."""
        seen = self.terms(points[:, : len(self.terms.columns)]) @ self.coefficients
        edges, chances = _LEVELS.clip(seen.min(), seen.max()), self._law()
        link = _link_features(_LEVELS)[0] @ self.link
        rise = np.abs(link - np.interp(edges, _LEVELS, link))
        return chances @ np.abs(_LEVELS - edges) ** 3, chances @ rise

    def means(self) -> Array:
        """The exact means of the first set of features. Those of the second are zero."""
        cells = self.terms.cells
        waves = _waves(self._tables())  # [axis, cell, frequency]: exp(i w a_j)
        factors = cells.chances @ waves
        ones = np.ones((1, len(_FREQUENCIES)))
        before = np.vstack([ones, factors[:-1]]).cumprod(axis=0)
        after = np.vstack([ones, factors[:0:-1]]).cumprod(axis=0)[::-1]
        # E[g'(s) | the cell of one axis], less a constant that no shape sees.
        rates = 1j * _FREQUENCIES * self.link[1:].view(complex).conj()
        slopes = (waves @ (rates * before * after)[:, :, None])[:, :, 0].real
        changes = np.einsum("jc,jck->jk", slopes * cells.chances, cells.shapes)
        return np.append(
            np.append(0, factors.prod(axis=0).view(float)) * self.link_spreads,
            (self.terms.columns.T @ changes).ravel() * self.term_spreads,
        )

    def _tables(self) -> Array:
        """(d, cells): a_j in each cell."""
        return np.asarray(self.terms.cells.shapes @ self.effects()[:, :, None])[:, :, 0]

    def _law(self) -> Array:
        """The chance that the index is near each level, by convolving the laws of its effects."""
        bins = np.rint(self._tables() / (_LEVELS[1] - _LEVELS[0])).astype(np.intp) % len(_LEVELS)
        laws = [np.bincount(axis, self.terms.cells.chances, len(_LEVELS)) for axis in bins]
        return np.fft.fftshift(np.fft.irfft(np.fft.rfft(laws).prod(axis=0)))


def fit_index(points: Points, y: Array, coordinates: Coordinates) -> Index:
    """Gauss-Newton steps for the index, each followed by a new link. y has variance 1."""
    terms, prior = choose_terms(points, y, coordinates)
    x = terms(points)
    fit = additive = fit_ridge(x, y, prior, _ADDITIVE_STEPS)
    link_prior = _link_prior()
    for step in range(_LINKED_STEPS + 1):
        spread = float(np.linalg.norm(terms.effects(fit.slopes))) or 1.0
        coefficients = fit.slopes / spread
        prior = replace(fit.prior, variances=fit.prior.variances / spread**2)
        index = x @ coefficients
        curves, slopes = _link_features(index)
        link = fit_ridge(curves, y, replace(link_prior, noise=prior.noise), steps=1)
        link_prior, slope = link.prior, slopes @ link.slopes
        if step < _LINKED_STEPS:
            fit = fit_ridge(slope[:, None] * x, link.residuals + slope * index, prior, steps=1)
    return Index(
        terms,
        coefficients,
        link.slopes,
        link_spreads=np.sqrt(link_prior.variances),
        term_spreads=np.sqrt(prior.variances),
        additive_spreads=np.sqrt(additive.prior.variances),
        unexplained=float(np.clip(prior.noise, _LEAST_UNEXPLAINED, 1)),
    )


def _link_prior() -> RidgePrior:
    """A smooth curve's spectrum, which each octave may leave, up to that of a rough one."""
    harmonics = np.repeat(np.arange(1, len(_FREQUENCIES) + 1), 2)
    step = np.append(1, 1 / (1 + np.repeat(_FREQUENCIES, 2) ** 2))
    octaves = np.append(0, 1 + np.log2(harmonics).astype(np.intp))
    return RidgePrior(_FIRST_LINK_VARIANCE * step**_SMOOTH, (octaves,), ceilings=step**_ROUGH)


def _link_features(index: Array) -> tuple[Array, Array]:
    """The index, then the cosine and sine of each frequency; and their derivatives."""
    waves = _waves(index)
    slopes = waves * (1j * _FREQUENCIES)
    return (
        np.column_stack([index, waves.view(float)]),
        np.column_stack([np.ones(len(index)), slopes.view(float)]),
    )


def _waves(values: Array) -> Array:
    """exp(i w value) for each frequency w, along a new last axis."""
    first = np.exp(1j * _FREQUENCIES[0] * values)[..., None]
    return np.broadcast_to(first, (*values.shape, len(_FREQUENCIES))).cumprod(axis=-1)
