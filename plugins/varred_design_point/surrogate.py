"""A cheap stand-in for the margin, as a function of the normal scores z.

    g(z) = sum over j of p_j(z_j)  +  u' Q u  +  a cubic spline in u  +  creases,      u = z A

It is the mean of a Gaussian process with one kernel for each kind of term, whose variances
maximize the evidence (MacKay 1992). The polynomials p_j are alike within an input, or across
all of them, which gives planes and bowls in many dimensions from few rows. The metric A stretches
the directions in which the last fit varied most (Radhakrishnan et al. 2024). The creases are
those of the planes that were traced.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.linalg import lapack

from varred_core import Array
from varred_design_point.bends import Bend, bends_for
from varred_design_point.planes import Planes

_DEGREE = 4  # of the polynomials: enough for a skewed input in its normal score
_FIRST_STEPS, _LATER_STEPS = 10, 4  # toward the best variances; a refit starts from the last
_LONGEST_STEP = 50.0  # the factor by which a variance may move at once
_LEAST_VARIANCE = 1e-9  # of the sum of all: the kernel matrix then has a Cholesky factor
_ROUND_SHARE = 0.05  # of a metric, so that no direction is lost for good
_CACHED_VALUES = 2**15  # distances are taken in pieces that stay in the processor's cache
_TINY = 1e-300


@dataclass(frozen=True)
class ResponseSurface:
    """Fitted to m rows in d dimensions. It predicts the bent margin."""

    bend: Bend
    powers: Array  # (degree + 1, d): the coefficients of each p_j
    metric: Array  # (d, d)
    quadratic: Array  # (d, d)
    knots: Array  # (m, d), in the metric
    loads: Array  # (m,): the spline's coefficients
    planes: Planes
    creases: Array  # the coefficients of the planes' features
    variances: Array  # of the kernels
    misfits: Array  # (m,): each row's error when it is left out, over its value

    @property
    def cost(self) -> float:
        """Nominal nanoseconds for one prediction."""
        knots, dimension = self.knots.shape
        return float(4 * knots + dimension * (10 + (knots + 2 * dimension) / 16))

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The (n,) values, and each point's distance from the nearest row that was fitted."""
        u = z @ self.metric
        values = polynomial.polyval(z, self.powers, tensor=False).sum(axis=1)
        values += (
            np.einsum("ij,ij->i", u @ self.quadratic, u) + self.planes.features(z) @ self.creases
        )
        radii, (total, first, second, third) = np.linalg.norm(u, axis=1), self._anchors()
        values += 3 * radii * (u @ first) + 3 * u @ second - total * radii**3 - third
        left, right = _distance_factors(u, self.knots)
        nearest, rows = np.empty(len(z)), max(_CACHED_VALUES // len(self.knots), 1)
        for start in range(0, len(z), rows):
            piece = slice(start, start + rows)
            squares = np.abs(left[piece] @ right)
            nearest[piece] = squares.min(axis=1)
            squares *= np.sqrt(squares)
            values[piece] += squares @ self.loads
        return values, np.sqrt(nearest)

    def gradients(self, z: Array) -> Array:
        u = z @ self.metric
        radii = np.linalg.norm(u, axis=1, keepdims=True).clip(_TINY)
        total, first, second, _ = self._anchors()
        pulls = _distances(u, self.knots) * self.loads
        spline = (pulls.sum(axis=1, keepdims=True) - total * radii) * u - pulls @ self.knots
        spline += radii * first + (u @ first)[:, None] * (u / radii) + second
        own = polynomial.polyval(z, polynomial.polyder(self.powers), tensor=False)
        own += self.planes.gradients(z, self.creases)
        return np.asarray(own + (2 * u @ self.quadratic + 3 * spline) @ self.metric.T)

    def _anchors(self) -> tuple[float, Array, Array, float]:
        """The sums over the knots that the spline's terms about the origin need."""
        radii, loads = np.linalg.norm(self.knots, axis=1), self.loads
        return loads.sum(), loads @ self.knots, (loads * radii) @ self.knots, loads @ radii**3


def fit(
    z: Array, margins: Array, pools: Sequence[slice], planes: Planes, last: ResponseSurface | None
) -> ResponseSurface:
    """`pools` are sets of coordinates that may well act alike."""
    rows, dimension = z.shape
    metric = np.eye(dimension) if last is None else _metric_of(last.gradients(z))
    membership = np.zeros((len(pools), dimension))
    for row, pool in zip(membership, pools, strict=True):
        row[pool] = 1
    features = np.moveaxis(hermite_e.hermevander(z, _DEGREE), 2, 0) @ membership.T
    u = z @ metric
    products = u @ u.T
    creases = planes.features(z)
    grams = [block @ block.T for block in (*features, creases[:, :1], creases[:, 1:])]
    kernels = np.array([*grams, products, products**2, _spline_kernel(u, products), np.eye(rows)])
    sizes = np.einsum("kii->k", kernels).clip(_TINY) / rows
    kernels /= sizes[:, None, None]
    start = last.variances if last and len(last.planes) == len(planes) else None
    bend, variances, inverse = _most_evident(kernels, margins, start)
    dual = inverse @ bend(margins)

    *scales, largest, deepest, linear, square, spline, _ = variances / sizes
    series = np.array(scales)[:, None] * (dual @ features) @ membership
    series[1] += linear * metric @ (dual @ u)
    powers = np.zeros_like(series)
    for degree, coefficients in enumerate(series):
        powers[: degree + 1] += np.outer(hermite_e.herme2poly([0] * degree + [1]), coefficients)
    return ResponseSurface(
        bend,
        powers,
        metric,
        quadratic=square * (u.T * dual) @ u,
        knots=u,
        loads=spline * dual,
        planes=planes,
        creases=np.append(largest * (dual @ creases[:, :1]), deepest * (dual @ creases[:, 1:])),
        variances=variances,
        misfits=np.abs(dual / inverse.diagonal()) / np.abs(bend(margins)).clip(_LEAST_VARIANCE),
    )


def _most_evident(kernels: Array, margins: Array, start: Array | None) -> tuple[Bend, Array, Array]:
    """The bend, the kernels' variances, and the inverse of their sum."""
    bends, rows, flat = bends_for(margins), len(margins), kernels.reshape(len(kernels), -1)
    targets = np.array([bend(margins) for bend in bends])
    jacobians = np.array([bend.log_jacobian(margins) for bend in bends])
    variances = np.ones(len(kernels)) if start is None else start
    steps = _FIRST_STEPS if start is None else _LATER_STEPS
    while True:
        variances = (variances / variances.sum()).clip(_LEAST_VARIANCE)
        inverse = _inverse((variances @ flat).reshape(rows, rows))
        duals = targets @ inverse
        scales = np.einsum("ij,ij->i", duals, targets).clip(_TINY) / rows
        best = int(np.argmax(jacobians - rows / 2 * np.log(scales)))
        if not (steps := steps - 1):
            return bends[best], variances, inverse
        explained = flat @ np.outer(duals[best], duals[best]).ravel() / scales[best]
        expected = (flat @ inverse.ravel()).clip(_LEAST_VARIANCE)
        variances = variances * (explained / expected).clip(1 / _LONGEST_STEP, _LONGEST_STEP)


def _inverse(matrix: Array) -> Array:
    lower = lapack.dpotri(np.linalg.cholesky(matrix), lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


def _spline_kernel(u: Array, products: Array) -> Array:
    """|u - v|^3, less its tangent planes at the origin, which makes it positive definite."""
    radii, distances = np.linalg.norm(u, axis=1), _distances(u, u)
    cubes = radii**3
    anchors = 3 * (radii[:, None] + radii) * products - cubes[:, None] - cubes
    return np.asarray(distances * distances * distances + anchors)


def _metric_of(gradients: Array) -> Array:
    directions = gradients / np.linalg.norm(gradients, axis=1, keepdims=True).clip(_TINY)
    spectrum, axes = np.linalg.eigh(directions.T @ directions / len(directions))
    return np.asarray(axes * np.sqrt(spectrum.clip(0) + _ROUND_SHARE / len(spectrum)))


def _distance_factors(u: Array, v: Array) -> tuple[Array, Array]:
    """Two matrices whose product holds the squared distances."""
    left = np.column_stack([u, (u * u).sum(axis=1), np.ones(len(u))])
    return left, np.vstack([-2 * v.T, np.ones(len(v)), (v * v).sum(axis=1)])


def _distances(u: Array, v: Array) -> Array:
    left, right = _distance_factors(u, v)
    return np.asarray(np.sqrt(np.abs(left @ right)))
