"""Warping: stretch each coordinate by itself, so that points crowd where the target is large.

    x_j = G_j(y_j),   weight = prod_j G_j'(y_j)

If f is a product of one factor for each input, the right G_j make f times the weight constant. The
factors are read off an additive fit to log f, which takes few rows however sharp the peak is. It
helps where f is nearly such a product: likelihoods, survival chances, growth factors. The map is
that of Lepage's VEGAS (1978).
"""

from functools import cache

import numpy as np
from scipy import special

from varred_core import (
    Array,
    Batch,
    ChangeOfVariables,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    OverBudget,
    Pilot,
    Points,
    Reformulation,
    RidgePrior,
    Technique,
    fit_ridge,
    hookimpl,
)

MOST_DIMENSIONS = 20
_FIRST_LOOK = 32  # plain rows, which show how far the target ranges
_LEAST_SPREAD = 0.7  # of log f: a target that ranges less is better left to a design
_DEGREE = 10  # of each log factor
_ROWS_PER_TERM, _FEWEST_ROWS_PER_TERM = 5, 3  # with fewer, the misfit says little of new rows
_PILOT_SHARE, _MOST_ROWS = 1 / 64, 1024  # a long run can afford a closer fit
_MOST_EXCESS, _MOST_MISFIT = 2.0, 0.3  # in log f: of any row over the fit, and of the usual one
_SCORE_SCALE = 4  # brings the terms in the normal score to the size of the others
_TERM_VARIANCE = 1 / 50  # of a coefficient, as a share of that of log f
_FIRST_NOISE = 1e-6  # the share of log f that is unexplained, before a fit
_MOST_AT_AN_END = 1e-3  # of a factor's mass: more shows that it goes on past the scores
_CELLS = 4096  # the warp's steps are then finer than the fit's error
_COORDINATE_COST = 6.0  # nominal nanoseconds
_DEFENSIVE_SHARE = 1 / 64  # of each coordinate, so that no cell is stretched by more than 64
_SCORES = np.linspace(-5, 5, 4097)  # where each factor is integrated


class Warp(Reformulation):
    """Each input stretched toward where the target is large; for near products."""

    name = "warp"
    order = 55
    pays_from = 8192
    tilts = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        dimension = pilot.integrand.dimension
        if not 0 < dimension <= MOST_DIMENSIONS:
            raise NotApplicable(f"it covers 1 to {MOST_DIMENSIONS} dimensions")
        spread = _logs(pilot.sample(_FIRST_LOOK)[1]).std()
        if not pilot.forced and (pilot.survey.values.shape[1] > 1 or spread < _LEAST_SPREAD):
            raise NotApplicable("it is for a single target that spans orders of magnitude")
        terms = dimension * (_DEGREE + 2)
        affordable = min(int(_PILOT_SHARE * pilot.run_size), _MOST_ROWS)
        points, batch = pilot.sample(max(_ROWS_PER_TERM * terms, affordable))
        if len(points) < _FEWEST_ROWS_PER_TERM * terms:
            raise OverBudget("fitting the factors needs more evaluations than the run can spare")
        logs = _logs(batch)
        warped, misfit = _fitted(pilot, points, logs)
        # The mass may lie where plain rows are few, so look there too before trusting the fit.
        if rows := min(len(points), pilot.budget):
            more = warped.transform(Points.random(pilot.rng, rows, dimension))[0]
            logs = np.concatenate([logs, _logs(pilot.evaluate(more))])
            warped, misfit = _fitted(
                pilot, Points(np.vstack([points.uniforms, more.uniforms])), logs
            )
        text = f"A product of one factor for each input fits the target within {misfit:.1%}."
        return Learnt(warped, Exhibit(text))


class Warped(ChangeOfVariables):
    """G_j is piecewise linear: it sends equal cells to those between the (d, cells + 1) edges."""

    def __init__(self, inner: Integrand, edges: Array) -> None:
        super().__init__(inner, cost=_COORDINATE_COST * inner.dimension)
        self._slopes = np.diff(edges) * _CELLS
        self._intercepts = edges[:, :-1] - self._slopes * np.arange(_CELLS) / _CELLS

    def transform(self, points: Points) -> tuple[Points, Array]:
        x, weights = Points.empty(len(points), self.dimension), np.ones(len(points))
        for j, y in enumerate(points.uniforms.T):
            cells = (y * _CELLS).astype(np.intp)
            slopes = self._slopes[j].take(cells, mode="clip")
            weights *= slopes
            np.add(self._intercepts[j].take(cells, mode="clip"), slopes * y, out=x[:, j])
        return Points(x.clip(2.0**-54, 1 - 2.0**-53, out=x)), weights


def _logs(batch: Batch) -> Array:
    target = batch.weigh(batch.values)[:, 0]
    if not (target.min() > 0 or target.max() < 0):
        raise NotApplicable("it needs a target that is never zero and keeps its sign")
    return np.asarray(np.log(np.abs(target)))


def _fitted(pilot: Pilot, points: Points, logs: Array) -> tuple[Warped, float]:
    """The warp, and the spread of log f around its fit."""
    coefficients, misfit = _additive_fit(points, logs)
    # A second peak shows as rows far above the fit, and a warp would starve it.
    if not pilot.forced and (misfit.max() > _MOST_EXCESS or misfit.std() > _MOST_MISFIT):
        raise NotApplicable("the target is not nearly a product of one factor for each input")
    return Warped(pilot.integrand, _edges(coefficients)), float(misfit.std())


def _basis(u: Array, z: Array) -> Array:
    """(..., terms, n): polynomials in the uniform, and in the score for unbounded factors."""
    polynomials = np.moveaxis(np.polynomial.chebyshev.chebvander(2 * u - 1, _DEGREE), -1, 0)
    return np.stack([*polynomials[1:], z / _SCORE_SCALE, z * z / _SCORE_SCALE], axis=-2)


def _additive_fit(points: Points, logs: Array) -> tuple[Array, Array]:
    """The (d, terms) least-squares coefficients, and the (n,) residuals."""
    columns = _basis(points.uniforms.T, points.normals.T).reshape(-1, len(logs)).T
    # The terms are nearly collinear, so they are shrunk by as much as a first misfit calls for.
    variances = np.full(columns.shape[1], _TERM_VARIANCE * logs.var())
    prior = RidgePrior(variances, groupings=(), noise=_FIRST_NOISE * logs.var())
    fit = fit_ridge(columns, logs, prior, steps=2)
    return fit.slopes.reshape(points.shape[1], -1), fit.residuals


@cache
def _around_the_scores() -> tuple[Array, Array]:
    """The uniforms between which each lies, and the basis there."""
    grid = np.concatenate([[0], special.ndtr((_SCORES[1:] + _SCORES[:-1]) / 2), [1]])
    return grid, _basis(special.ndtr(_SCORES), _SCORES)


def _edges(coefficients: Array) -> Array:
    """For each coordinate, the quantiles of its factor mixed with the uniform law."""
    grid, basis = _around_the_scores()
    logs = coefficients @ basis
    masses = np.exp(logs - logs.max(axis=1, keepdims=True)) * np.diff(grid)
    masses /= masses.sum(axis=1, keepdims=True)
    if masses[:, [0, -1]].max() > _MOST_AT_AN_END:
        raise NotApplicable("the target's mass lies too far out in an input's tail")
    levels = np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0)))
    levels += _DEFENSIVE_SHARE * (grid - levels)
    return np.array([np.interp(np.linspace(0, 1, _CELLS + 1), a / a[-1], grid) for a in levels])


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Warp()]
