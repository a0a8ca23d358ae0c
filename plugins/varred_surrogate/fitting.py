"""Surrogates of several targets: fitted to all the rows, or to all but one block of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from varred_core import Array, Points
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.process import Process, Sites, fit_process


@dataclass(frozen=True)
class Posterior:
    """A function h of the model's points, with a value for each of t targets."""

    process: Process
    centres: Sites
    coefficients: Array
    """(centres, t)"""
    level: Array
    """(t,): a constant that h adds."""
    mean: Array
    """(t,): the exact mean of h."""

    def __call__(self, points: Points) -> Array:
        sites = self.process.sites(points)
        return np.asarray(self.level + self.process.predict(sites, self.centres, self.coefficients))


def fits_without(
    points: Points, values: Array, coordinates: Coordinates, shared: Array, blocks: Sequence[Array]
) -> Iterator[Posterior]:
    """A fit to the shared rows; for each block, one to them and the other blocks; then one to all.

    The (n, t) targets share the process that suits the first. It is chosen on the shared rows
    alone. With K = L L' and the blocks last, leaving one out projects L^-1 y off that block's
    columns of L^-1, so one factorization serves them all.
    """
    level = values[shared].mean(axis=0)
    process = fit_process(points[shared], standardized(values[shared, 0]), coordinates)
    rows = np.concatenate([shared, *blocks])
    centres = process.sites(points[rows])
    means = process.means(centres)
    upper = linalg.cholesky(process.covariance(centres).T, overwrite_a=True, check_finite=False)
    whitened = linalg.solve_triangular(upper, values[rows] - level, trans="T", check_finite=False)

    def solved(right: Array, left_out: slice) -> Posterior:
        coefficients = linalg.solve_triangular(upper, right, check_finite=False)
        coefficients[left_out] = 0
        return Posterior(process, centres, coefficients, level, level + means @ coefficients)

    start = held = len(shared)
    yield solved(whitened * (np.arange(len(rows)) < held)[:, None], slice(held, None))
    if blocks:
        whiten = lapack.dtrtri(upper[held:, held:])[0].T
    for block in blocks:
        stop = start + len(block)
        basis = np.linalg.qr(whiten[start - held :, start - held : stop - held])[0]
        right = whitened.copy()
        right[start:] -= basis @ (basis.T @ whitened[start:])
        yield solved(right, slice(start, stop))
        start = stop
    yield solved(whitened, slice(0))


def standardized(values: Array) -> Array:
    """Columns of mean 0 and variance 1; zeros for one that is constant."""
    deviations = values - values.mean(axis=0)
    spreads = deviations.std(axis=0)
    return np.asarray(deviations / np.where(spreads > 0, spreads, 1))
