"""The generator's laws that are a formula of one uniform, normal or exponential draw.

Each method has a fast path for one draw, then an array path.
"""

import math
from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.draws.shortcuts import Formula, shortcut
from varred_core.draws.sites import EXPONENTIAL, NORMAL, UNIFORM, Kind
from varred_core.draws.source import (
    LARGEST,
    REAL,
    DrawSource,
    finite_arrays,
    nonnegative,
    precision,
    shape_of,
)
from varred_core.laws.joint_normal import principal_root

_BELOW_ONE = 1 - 2.0**-24  # the largest uniform of single precision
_LARGEST_EXPONENT = 709  # that `math.exp` takes
_ROUNDING = 1e-8  # of a correlation that is rebuilt from its factor


class ContinuousDraws(DrawSource):
    __slots__ = ()

    @shortcut(Formula.STANDARD, UNIFORM)
    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        feed = self._feed
        if size is None and out is None and dtype is np.float64:
            return feed.one(feed.uniforms, UNIFORM)

        def uniforms(shape: tuple[int, ...]) -> Array:
            drawn = feed.array(UNIFORM, shape, *precision(dtype))
            return drawn if np.dtype(dtype) == float else np.minimum(drawn, _BELOW_ONE)

        drawn = self._standard(uniforms, size, dtype, out)
        return self._numpy.random(size, dtype, out) if drawn is None else drawn

    @shortcut(Formula.BETWEEN, UNIFORM)
    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(low) in REAL and type(high) in REAL and 0 < high - low < inf:
            feed = self._feed
            return float(low + (high - low) * feed.one(feed.uniforms, UNIFORM, (low, high)))
        return self._formula(
            "uniform",
            (low, high),
            size,
            lambda low, high: nonnegative(high - low) & (high - low < inf),
            UNIFORM,
            lambda u, low, high: low + (high - low) * u,
        )

    @shortcut(Formula.STANDARD, NORMAL)
    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        feed = self._feed
        if size is None and out is None and dtype is np.float64:
            return feed.one(feed.normals, NORMAL)
        drawn = self._standard(
            lambda shape: feed.array(NORMAL, shape, *precision(dtype)), size, dtype, out
        )
        return self._numpy.standard_normal(size, dtype, out) if drawn is None else drawn

    @shortcut(Formula.LOCATED, NORMAL)
    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and _is_a_scale(scale):
            feed = self._feed
            return float(loc + scale * feed.one(feed.normals, NORMAL, (loc, scale)))
        return self._located("normal", loc, scale, size, NORMAL, np.asarray)

    @shortcut(Formula.LOG_LOCATED, NORMAL)
    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(mean) in REAL and _is_a_scale(sigma):
            feed = self._feed
            exponent = mean + sigma * feed.one(feed.normals, NORMAL, (mean, sigma))
            return inf if exponent > _LARGEST_EXPONENT else math.exp(exponent)
        return self._formula(
            "lognormal",
            (mean, sigma),
            size,
            lambda mean, sigma: nonnegative(sigma),
            NORMAL,
            lambda z, mean, sigma: np.exp(mean + sigma * z),
        )

    def multivariate_normal(
        self, mean: Any, cov: Any, size: Any = None, *checks: Any, **options: Any
    ) -> Any:
        arrays, leading = finite_arrays((mean, cov)), shape_of(size, [])
        root = _root(*arrays) if arrays and leading is not None else None
        if arrays is None or leading is None or root is None:
            return self._numpy.multivariate_normal(mean, cov, size, *checks, **options)
        if checks or options:  # NumPy checks them, and draws nothing
            self._numpy.multivariate_normal(mean, cov, 0, *checks, **options)
        normals = self._feed.array(NORMAL, (*leading, len(root)), arrays[1], options.get("method"))
        return np.ascontiguousarray(arrays[0] + normals @ root.T)

    @shortcut(Formula.STANDARD, EXPONENTIAL)
    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = "zig", out: Any = None
    ) -> Any:
        feed = self._feed
        if size is None and out is None and dtype is np.float64 and method == "zig":
            return feed.one(feed.exponentials, EXPONENTIAL)
        law = () if method == "zig" else (method,)
        drawn = self._standard(
            lambda shape: feed.array(EXPONENTIAL, shape, *law, *precision(dtype)), size, dtype, out
        )
        return (
            self._numpy.standard_exponential(size, dtype, method, out) if drawn is None else drawn
        )

    @shortcut(Formula.SCALED, EXPONENTIAL)
    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and _is_a_scale(scale):
            feed = self._feed
            return float(scale * feed.one(feed.exponentials, EXPONENTIAL, scale))
        return self._formula("exponential", (scale,), size, nonnegative, EXPONENTIAL, np.multiply)

    def weibull(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and 0.01 < a < LARGEST:  # a smaller shape can overflow
            feed = self._feed
            return float(feed.one(feed.exponentials, EXPONENTIAL, a) ** (1 / a))
        return self._formula("weibull", (a,), size, _positive, EXPONENTIAL, _root_of)

    def pareto(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and a > 0.1:  # a smaller shape can overflow
            feed = self._feed
            return math.expm1(feed.one(feed.exponentials, EXPONENTIAL, a) / a)
        return self._formula(
            "pareto", (a,), size, _positive, EXPONENTIAL, lambda e, a: np.expm1(e / a)
        )

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(scale) in REAL and scale > 0:
            feed = self._feed
            return float(scale * math.sqrt(2 * feed.one(feed.exponentials, EXPONENTIAL, scale)))
        return self._formula(
            "rayleigh", (scale,), size, nonnegative, EXPONENTIAL, lambda e, s: s * np.sqrt(2 * e)
        )

    def power(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and 0 < a < LARGEST:
            return float(self._uniform("power", a) ** (1 / a))
        return self._formula("power", (a,), size, _positive, UNIFORM, _root_of)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        numbers = type(left) in REAL and type(mode) in REAL and type(right) in REAL
        if size is None and numbers and -inf < left <= mode <= right < inf and left < right:
            feed, span = self._feed, right - left
            reach = span * feed.one(feed.uniforms, UNIFORM, (left, mode, right))
            if reach < mode - left:
                return float(left + math.sqrt(reach * (mode - left)))
            return float(right - math.sqrt((span - reach) * (right - mode)))
        return self._formula(
            "triangular",
            (left, mode, right),
            size,
            lambda left, mode, right: (left <= mode) & (mode <= right) & (left < right),
            UNIFORM,
            _triangular,
        )

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale > 0:
            return float(loc - scale * math.log(-math.log(self._uniform("gumbel", (loc, scale)))))
        return self._located("gumbel", loc, scale, size, UNIFORM, lambda u: -np.log(-np.log(u)))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale > 0:
            twice = 2 * self._uniform("laplace", (loc, scale))
            return float(loc + scale * (math.log(twice) if twice < 1 else -math.log(2 - twice)))
        return self._located("laplace", loc, scale, size, UNIFORM, _laplace)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale > 0:
            u = self._uniform("logistic", (loc, scale))
            return float(loc + scale * math.log(u / (1 - u)))
        return self._located("logistic", loc, scale, size, UNIFORM, special.logit)

    def standard_cauchy(self, size: Any = None) -> Any:
        if size is None:
            return -1 / math.tan(math.pi * self._uniform("cauchy", None))
        if (shape := shape_of(size, [])) is None:
            return self._numpy.standard_cauchy(size)
        uniforms = self._feed.array(UNIFORM, shape, "cauchy")
        return np.asarray(-1 / np.tan(np.pi * uniforms), order="C")

    def _uniform(self, law: str, parameter: Any) -> Any:
        feed = self._feed
        return feed.one(feed.uniforms, UNIFORM, parameter, law, 3)

    def _formula(
        self,
        method: str,
        parameters: tuple[Any, ...],
        size: Any,
        valid: Callable[..., Any],
        kind: Kind,
        formula: Callable[..., Any],
    ) -> Any:
        def values(shape: tuple[int, ...], *arrays: Array) -> Any:
            return formula(self._feed.array(kind, shape, method), *arrays)

        return self._drawn(method, parameters, size, valid, values)

    def _located(
        self, method: str, loc: Any, scale: Any, size: Any, kind: Kind, standard: Any
    ) -> Any:
        return self._formula(
            method,
            (loc, scale),
            size,
            lambda loc, scale: nonnegative(scale),
            kind,
            lambda draws, loc, scale: loc + scale * standard(draws),
        )


def _is_a_scale(number: Any) -> bool:
    """For NumPy, minus zero is negative."""
    return type(number) in REAL and (number > 0 or (number == 0 and math.copysign(1, number) > 0))


def _positive(shape: Array) -> Array:
    return np.asarray(shape > 0)


def _root_of(draws: Array, degree: Array) -> Any:
    return draws ** (1 / degree)


def _laplace(u: Array) -> Array:
    return np.asarray(np.where(u < 0.5, np.log(2 * u), -np.log(2 - 2 * u)))


def _triangular(u: Array, left: Array, mode: Array, right: Array) -> Array:
    reach = (right - left) * u
    rising = left + np.sqrt(reach * (mode - left))
    falling = right - np.sqrt((right - left - reach) * (right - mode))
    return np.asarray(np.where(reach < mode - left, rising, falling))


def _root(mean: Array, covariance: Array) -> Array | None:
    """A factor of the covariance; None if that is no covariance of this mean's elements."""
    if mean.ndim != 1 or not mean.size or covariance.shape != 2 * mean.shape:
        return None
    if (np.diag(covariance) < 0).any():
        return None
    root, deviations = principal_root(covariance), np.sqrt(np.diag(covariance))
    allowed = _ROUNDING * np.outer(deviations, deviations)
    return root if (np.abs(root @ root.T - covariance) <= allowed).all() else None
