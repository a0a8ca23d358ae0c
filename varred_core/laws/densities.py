"""Quantiles of a continuous law from its density alone, for a bounded number of evaluations.

SciPy finds each such quantile by a search over integrals, which takes up to seconds. Here the
density is interpolated by a polynomial on each of some panels, halved until those fit. Masses are
summed from both ends, so both tails keep their relative accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from varred_core.arrays import Array

Density = Callable[[Array], Array]

_NODES, _WEIGHTS = legendre.leggauss(16)
_FIT = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_PANEL_ERROR = 1e-11  # relative to the panel's mass; the tables built on top promise 1e-9
_TOTAL_ERROR = 1e-7  # of the whole mass: past this, the density is too rough or a peak was missed
_NEGLIGIBLE = 1e-30  # no run can tell this chance from zero
_MOST_SPLITS = 400  # bounds the set-up; a kink or a jump takes about 40
_OCTAVES = 2.0 ** np.concatenate(
    [np.arange(-120, -20, 2), np.arange(-20, 20), np.arange(20, 120, 2)]
)
_NEWTON_STEPS = 60  # enough for bisection alone to reach the last bit


@dataclass(frozen=True)
class Panels:
    """A density on k panels, each mapped to [-1, 1]."""

    edges: Array
    """(k + 1,), increasing."""
    series: Array
    """(degree + 1, k) Legendre coefficients of the mass per unit of each panel's own scale."""

    @classmethod
    def fitted(cls, density: Density, edges: Array) -> "Panels | None":
        """Start from these edges, which span the support. None if the density defies the fit."""
        starts, ends = edges[:-1], edges[1:]
        series, splits = _series(density, starts, ends), 0
        while True:
            errors, middles = np.abs(series[-2:]).sum(axis=0), (starts + ends) / 2
            rough = np.flatnonzero(errors > _allowed_errors(2 * series[0], starts, ends))
            rough = rough[np.argsort(-errors[rough])][: _MOST_SPLITS - splits]
            # The worst go first, so that noise in a far tail does not use up the splits.
            rough = rough[errors[rough] >= 1e-6 * errors[rough].max(initial=0)]
            if not len(rough):
                break
            splits += len(rough)
            lows = np.concatenate([starts[rough], middles[rough]])
            highs = np.concatenate([middles[rough], ends[rough]])
            series = np.hstack([np.delete(series, rough, axis=1), _series(density, lows, highs)])
            starts = np.r_[np.delete(starts, rough), lows]
            ends = np.r_[np.delete(ends, rough), highs]
            order = np.argsort(starts)
            starts, ends, series = starts[order], ends[order], series[:, order]
        mass = 2 * series[0].sum()
        if not abs(mass - 1) + errors.sum() < _TOTAL_ERROR:
            return None
        return cls(np.r_[starts, ends[-1]], series / mass)

    def call(self, function: str, x: Array) -> Array:
        """SciPy's `cdf`, `sf`, `ppf` or `isf` at x."""
        if function == "sf":
            return self._mirrored()._cdf(-x)
        if function == "isf":
            return -self._mirrored()._ppf(x)
        return self._cdf(x) if function == "cdf" else self._ppf(x)

    def moments(self) -> tuple[float, float]:
        """The mean and the variance; NaN for one that the farthest panels still add to."""
        x = _nodes(self.edges[:-1], self.edges[1:])
        masses = legendre.legval(_NODES, self.series).T * _WEIGHTS[:, None]
        far = np.abs(x) > _OCTAVES[-8]

        def expectation(values: Array) -> float:
            terms = np.abs(values * masses)
            settled = terms[far].sum() <= _TOTAL_ERROR * terms.sum()
            return float((values * masses).sum()) if settled else np.nan

        mean = expectation(x)
        return mean, expectation((x - mean) ** 2)

    def _mirrored(self) -> "Panels":
        signs = (-1.0) ** np.arange(len(self.series))
        return Panels(-self.edges[::-1], self.series[:, ::-1] * signs[:, None])

    def _below(self) -> Array:
        return np.append(0, np.cumsum(2 * self.series[0]))

    def _cdf(self, x: Array) -> Array:
        panel = (self.edges.searchsorted(x) - 1).clip(0, len(self.edges) - 2)
        start, end = self.edges[panel], self.edges[panel + 1]
        t = (2 * (x - start) / (end - start) - 1).clip(-1, 1)
        within = legendre.legval(t, legendre.legint(self.series, lbnd=-1)[:, panel], tensor=False)
        return np.asarray((self._below()[panel] + within).clip(0, 1))

    def _ppf(self, levels: Array) -> Array:
        """Newton's method in each level's panel, which bisects where a step would leave it."""
        below = self._below()
        panel = (below.searchsorted(levels) - 1).clip(0, len(below) - 2)
        slopes, masses = self.series[:, panel], legendre.legint(self.series, lbnd=-1)[:, panel]
        wanted = levels - below[panel]
        low, high, t = (np.full(levels.shape, start) for start in (-1.0, 1.0, 0.0))
        settled = np.zeros(levels.shape, bool)
        for _ in range(_NEWTON_STEPS):
            excess = legendre.legval(t, masses, tensor=False) - wanted
            low, high = np.where(excess < 0, t, low), np.where(excess < 0, high, t)
            with np.errstate(all="ignore"):
                step = t - excess / legendre.legval(t, slopes, tensor=False)
            step = np.where((low <= step) & (step <= high), step, (low + high) / 2)
            t, settled = np.where(settled, t, step), settled | (np.abs(step - t) < 1e-13)
            if settled.all():
                break
        start, end = self.edges[panel], self.edges[panel + 1]
        return np.asarray(start + (end - start) * (t + 1) / 2)


def spanning(support: tuple[float, float], centre: float) -> Array:
    """Edges that close in on the centre and on the support's ends, so that any scale is found."""
    low, high = support
    anchors = np.array([x for x in (low, centre, high) if np.isfinite(x)])
    edges = np.unique(np.r_[anchors, (anchors[:, None] + np.r_[-_OCTAVES, _OCTAVES]).ravel()])
    return np.asarray(edges[(low <= edges) & (edges <= high)])


def _nodes(starts: Array, ends: Array) -> Array:
    return np.asarray(starts + (ends - starts) * (_NODES[:, None] + 1) / 2)


def _series(density: Density, starts: Array, ends: Array) -> Array:
    x = _nodes(starts, ends)
    with np.errstate(all="ignore"):
        values = np.reshape(density(x.ravel()), x.shape)
    # Formulas overflow far out. If mass is lost by that, the total shows it.
    values = np.where(np.isfinite(values) & (values > 0), values, 0.0)
    return np.asarray(_FIT @ values * (ends - starts) / 2)


def _allowed_errors(masses: Array, starts: Array, ends: Array) -> Array:
    """Relative to the lesser tail at each panel, but never below what rounding of x causes."""
    tails = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
    rounding = 16 * np.spacing(np.maximum(-starts, ends)) / (ends - starts)
    return np.asarray(_PANEL_ERROR * tails + rounding * masses + _NEGLIGIBLE)
