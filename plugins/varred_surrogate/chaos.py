"""Sparse polynomial chaos: the few products of orthonormal polynomials that the rows call for.

    h(x) = c_0 + sum_a c_a prod_j P_{a_j}(x_j),   E h = c_0

P is Legendre's for a uniform input, and Hermite's in the normal score of any other. Terms enter one
at a time, by orthogonal matching pursuit, and each brings its neighbours in as candidates. The size
with the least corrected leave-one-out error is kept. Blatman and Sudret (2011).

A library's pursuit takes a fixed set of candidates, which in ten inputs stops at low degrees.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import linalg, special

from varred_core import Array, Points

MOST_AXES = 32
"""Past these, a few hundred rows cannot tell the interactions from noise."""

_HIGHEST, _HIGHEST_HERMITE = 24, 8
"""Degrees. A higher Hermite polynomial has nearly all its variance where no row falls."""
_FIRST_DEGREES = 4
_CHOOSING_ROWS, _MOST_TERMS, _LARGEST_SHARE = 384, 160, 0.6
"""The terms are chosen on so many rows, and are at most that share of them."""
_PATIENCE = 12
"""Terms in a row that may gain nothing before the pursuit ends."""
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Expansion:
    flat: Array
    """(d,): whether the coordinate is read as a uniform."""
    degrees: Array
    """(p, d). The first term is the constant."""
    coefficients: Array
    """(p, t)"""

    def __call__(self, points: Points) -> Array:
        table = _polynomials(points, self.flat, int(self.degrees.max()))
        return np.asarray(_products(table, self.degrees).T @ self.coefficients)

    @property
    def mean(self) -> Array:
        return np.asarray(self.coefficients[0])


def fit_chaos(points: Points, values: Array, flat: Array) -> Expansion:
    """The (n, t) targets share the terms that suit the first."""
    table = _polynomials(points[:_CHOOSING_ROWS], flat, _HIGHEST)
    degrees = _pursued(_Candidates(table, flat), values[:_CHOOSING_ROWS, 0])
    columns = _products(_polynomials(points, flat, int(degrees.max())), degrees).T
    return Expansion(flat, degrees, linalg.lstsq(columns, values, lapack_driver="gelsy")[0])


class _Candidates:
    """The terms on offer, with their values in the rows."""

    def __init__(self, table: Array, flat: Array) -> None:
        dimension, _, rows = table.shape
        self._table, self._highest = table, np.where(flat, _HIGHEST, _HIGHEST_HERMITE)
        self._known: set[bytes] = set()
        axes = np.eye(dimension, dtype=np.int8)
        self._steps = np.vstack([axes, 2 * axes])  # an even or an odd effect skips a degree
        self.degrees: list[Array] = []
        room = 1 + dimension * (_FIRST_DEGREES + dimension + 2 * _MOST_TERMS)
        self._columns, self._norms = np.empty((room, rows)), np.empty(room)
        self._offer(0 * axes[:1])
        self._offer(np.vstack([degree * axes for degree in range(1, _FIRST_DEGREES + 1)]))
        self._offer((axes[:, None] + axes).reshape(-1, dimension))

    def take(self, at: int) -> Array:
        self._norms[at] = np.inf
        self._offer(self.degrees[at] + self._steps)
        return np.asarray(self._columns[at])

    def best_for(self, residuals: Array) -> int:
        count = len(self.degrees)
        return int((np.abs(self._columns[:count] @ residuals) / self._norms[:count]).argmax())

    def _offer(self, degrees: Array) -> None:
        allowed = {term.tobytes(): term for term in degrees[(degrees <= self._highest).all(axis=1)]}
        if new := [term for key, term in allowed.items() if key not in self._known]:
            span = slice(len(self.degrees), len(self.degrees) + len(new))
            columns = self._columns[span] = _products(self._table, np.array(new))
            # A term that is small in these rows is large elsewhere, and gets no credit for it.
            self._norms[span] = np.sqrt(np.maximum((columns**2).sum(axis=1), columns.shape[1]))
            self._known.update(allowed)
            self.degrees += new


def _pursued(candidates: _Candidates, y: Array) -> Array:
    """The degrees of the best terms. Gram-Schmidt steps keep the fit and its error current."""
    rows, most = len(y), min(int(_LARGEST_SHARE * len(y)), _MOST_TERMS)
    basis, inverse = np.zeros((most, rows)), np.eye(most)
    residuals, leverages, chosen, errors = y.copy(), np.zeros(rows), [], list[float]()
    for size in range(most):
        chosen.append(candidates.best_for(residuals) if size else 0)
        column = candidates.take(chosen[-1])
        overlaps = basis[:size] @ column
        new = column - overlaps @ basis[:size]
        if (length := np.linalg.norm(new)) < np.sqrt(_ROUNDING * rows):
            break
        basis[size] = new / length
        inverse[:size, size] = -inverse[:size, :size] @ overlaps
        inverse[: size + 1, size] /= length
        residuals -= basis[size] * (basis[size] @ residuals)
        leverages += basis[size] ** 2
        # Chapelle, Vapnik and Bengio's (2002) factor, for what the rows leave undetermined.
        undetermined = (1 + (inverse[: size + 1, : size + 1] ** 2).sum()) / (1 - (size + 1) / rows)
        errors.append(np.mean((residuals / (1 - leverages).clip(_ROUNDING)) ** 2) * undetermined)
        if size - np.argmin(errors) > _PATIENCE or errors[-1] <= _ROUNDING**2 * errors[0]:
            break
    return np.array([candidates.degrees[at] for at in chosen[: np.argmin(errors) + 1]])


def _polynomials(points: Points, flat: Array, degree: int) -> Array:
    """(d, degree + 1, n), each of variance 1."""
    orders, table = np.arange(degree + 1), np.empty((len(flat), degree + 1, len(points)))
    uniform = legendre.legvander(2 * points.uniforms.T[flat] - 1, degree) * np.sqrt(2 * orders + 1)
    normal = hermite_e.hermevander(points.normals.T[~flat], degree)
    table[flat] = uniform.swapaxes(1, 2)
    table[~flat] = (normal / np.sqrt(special.factorial(orders))).swapaxes(1, 2)
    return table


def _products(table: Array, degrees: Array) -> Array:
    """(p, n): each term, as the product of its few factors."""
    columns = np.ones((len(degrees), table.shape[2]))
    terms = np.arange(len(degrees))
    widest = np.count_nonzero(degrees, axis=1).max()
    for axes in np.argsort(degrees == 0, axis=1, kind="stable").T[:widest]:
        columns *= table[axes, degrees[terms, axes]]
    return columns
