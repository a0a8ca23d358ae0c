"""The generator's continuous laws.

Each method has a fast path for one draw, then an array path. Arguments that neither accepts go to
NumPy, which either draws with the right law or raises its usual error.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from varred_core.laws.joint_normal import principal_root
from varred_core.sampling.streams.sites import EXPONENTIAL, NORMAL, UNIFORM
from varred_core.sampling.streams.source import REAL, DrawSource, as_numpy_would, floats


class ContinuousDraws(DrawSource):
    __slots__ = ()

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is not None or dtype is not np.float64:
            return self._numpy.random(size, dtype, out)
        if size is None:
            return self._one(self._uniforms, UNIFORM)
        return self._many(UNIFORM, size).copy()

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(low) in REAL and type(high) in REAL and low <= high:
            return low + (high - low) * self._one(self._uniforms, UNIFORM)
        low, high = floats(low, high)
        if not (low <= high).all():
            return self._numpy.uniform(low, high, size)
        return as_numpy_would(low + (high - low) * self._many(UNIFORM, size, low, high), size)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is not None or dtype is not np.float64:
            return self._numpy.standard_normal(size, dtype, out)
        if size is None:
            return self._one(self._normals, NORMAL)
        return self._many(NORMAL, size).copy()

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale >= 0:
            return loc + scale * self._one(self._normals, NORMAL)
        loc, scale = floats(loc, scale)
        if not (scale >= 0).all():
            return self._numpy.normal(loc, scale, size)
        return as_numpy_would(loc + scale * self._many(NORMAL, size, loc, scale), size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(mean) in REAL and type(sigma) in REAL and sigma >= 0:
            exponent = mean + sigma * self._one(self._normals, NORMAL)
            return math.exp(exponent) if exponent < 709 else math.inf
        return as_numpy_would(np.exp(self.normal(mean, sigma, size)), size)

    def multivariate_normal(
        self, mean: Any, cov: Any, size: Any = None, *checks: Any, **options: Any
    ) -> Any:
        mean, cov = floats(mean, cov)
        square = mean.ndim == 1 and cov.shape == 2 * mean.shape
        root = principal_root(cov) if square else cov
        if not square or np.abs(root @ root.T - cov).max() > 1e-8 * np.abs(cov).max():
            return self._numpy.multivariate_normal(mean, cov, size, *checks, **options)
        leading = () if size is None else np.empty(size, np.bool_).shape
        return mean + self._many(NORMAL, (*leading, len(mean))) @ root.T

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = "zig", out: Any = None
    ) -> Any:
        if out is not None or dtype is not np.float64:
            return self._numpy.standard_exponential(size, dtype, method, out)
        if size is None:
            return self._one(self._exponentials, EXPONENTIAL)
        return self._many(EXPONENTIAL, size).copy()

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(scale) in REAL and scale >= 0:
            return scale * self._one(self._exponentials, EXPONENTIAL)
        (scale,) = floats(scale)
        if not (scale >= 0).all():
            return self._numpy.exponential(scale, size)
        return as_numpy_would(scale * self._many(EXPONENTIAL, size, scale), size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and a > 0.01:
            return self._one(self._exponentials, EXPONENTIAL) ** (1 / a)
        (a,) = floats(a)
        if not (a > 0).all():
            return self._numpy.weibull(a, size)
        return as_numpy_would(self._many(EXPONENTIAL, size, a) ** (1 / a), size)

    def pareto(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and a > 0.1:
            return math.expm1(self._one(self._exponentials, EXPONENTIAL) / a)
        (a,) = floats(a)
        if not (a > 0).all():
            return self._numpy.pareto(a, size)
        return as_numpy_would(np.expm1(self._many(EXPONENTIAL, size, a) / a), size)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(scale) in REAL and scale >= 0:
            return scale * math.sqrt(2 * self._one(self._exponentials, EXPONENTIAL))
        (scale,) = floats(scale)
        if not (scale >= 0).all():
            return self._numpy.rayleigh(scale, size)
        return as_numpy_would(scale * np.sqrt(2 * self._many(EXPONENTIAL, size, scale)), size)

    def power(self, a: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and a > 0:
            return self._one(self._uniforms, UNIFORM) ** (1 / a)
        (a,) = floats(a)
        if not (a > 0).all():
            return self._numpy.power(a, size)
        return as_numpy_would(self._many(UNIFORM, size, a) ** (1 / a), size)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        numbers = type(left) in REAL and type(mode) in REAL and type(right) in REAL
        if size is None and numbers and left <= mode <= right > left:
            span = right - left
            reach = span * self._one(self._uniforms, UNIFORM)
            if reach < mode - left:
                return left + math.sqrt(reach * (mode - left))
            return right - math.sqrt((span - reach) * (right - mode))
        left, mode, right = floats(left, mode, right)
        if not ((left <= mode) & (mode <= right) & (left < right)).all():
            return self._numpy.triangular(left, mode, right, size)
        reach = (right - left) * self._many(UNIFORM, size, left, mode, right)
        rising = left + np.sqrt(reach * (mode - left))
        falling = right - np.sqrt((right - left - reach) * (right - mode))
        return as_numpy_would(np.where(reach < mode - left, rising, falling), size)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale >= 0:
            return loc - scale * math.log(-math.log(self._one(self._uniforms, UNIFORM)))
        return self._located("gumbel", lambda u: -np.log(-np.log(u)), loc, scale, size)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale >= 0:
            twice = 2 * self._one(self._uniforms, UNIFORM)
            return loc + scale * (math.log(twice) if twice < 1 else -math.log(2 - twice))

        def quantile(u: Any) -> Any:
            return np.where(u < 0.5, np.log(2 * u), -np.log(2 - 2 * u))

        return self._located("laplace", quantile, loc, scale, size)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(loc) in REAL and type(scale) in REAL and scale >= 0:
            u = self._one(self._uniforms, UNIFORM)
            return loc + scale * math.log(u / (1 - u))
        return self._located("logistic", special.logit, loc, scale, size)

    def standard_cauchy(self, size: Any = None) -> Any:
        if size is None:
            return -1 / math.tan(math.pi * self._one(self._uniforms, UNIFORM))
        return np.asarray(-1 / np.tan(np.pi * self._many(UNIFORM, size)))

    def standard_gamma(
        self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None
    ) -> Any:
        if out is not None or dtype is not np.float64:
            return self._numpy.standard_gamma(shape, size, dtype, out)
        if size is None and type(shape) in REAL and shape > 0:
            return self._one_shaped(self._gamma, shape)
        return self.gamma(shape, 1.0, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(shape) in REAL and type(scale) in REAL and shape > 0 <= scale:
            return scale * self._one_shaped(self._gamma, shape)
        shape, scale = floats(shape, scale)
        if not ((shape >= 0).all() and (scale >= 0).all()):
            return self._numpy.gamma(shape, scale, size)
        positive = np.where(shape > 0, shape, 1.0)  # a shape of zero draws zero
        draws = self._many_shaped("gamma", (positive,), size, scale)
        return as_numpy_would(draws * (scale * (shape > 0)), size)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        if size is None and type(df) in REAL and df > 0:
            return 2 * self._one_shaped(self._gamma, df / 2)
        (df,) = floats(df)
        return self.gamma(df / 2, 2.0, size) if (df > 0).all() else self._numpy.chisquare(df, size)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        if size is None and type(a) in REAL and type(b) in REAL and a > 0 < b:
            return self._one_shaped(self._beta, (a, b))
        a, b = floats(a, b)
        if not ((a > 0).all() and (b > 0).all()):
            return self._numpy.beta(a, b, size)
        return as_numpy_would(self._many_shaped("beta", (a, b), size), size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        if size is None and type(df) in REAL and df > 0:
            return self._one_shaped(self._t, df)
        (df,) = floats(df)
        if not (df > 0).all():
            return self._numpy.standard_t(df, size)
        return as_numpy_would(self._many_shaped("t", (df,), size), size)

    def _located(self, method: str, quantile: Any, loc: Any, scale: Any, size: Any) -> Any:
        loc, scale = floats(loc, scale)
        if not (scale >= 0).all():
            return getattr(self._numpy, method)(loc, scale, size)
        return as_numpy_would(loc + scale * quantile(self._many(UNIFORM, size, loc, scale)), size)
