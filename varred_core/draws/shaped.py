"""The generator's laws with shape parameters, which need a table or a special function."""

from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.draws.continuous import ContinuousDraws
from varred_core.draws.quantiles import binomial_quantile, poisson_quantile
from varred_core.draws.shortcuts import Formula, shortcut
from varred_core.draws.sites import UNIFORM
from varred_core.draws.source import (
    INTEGER,
    LARGEST,
    REAL,
    finite_arrays,
    nonnegative,
    precision,
    shape_of,
)

LARGEST_COUNT = 2**31  # a 52-bit uniform resolves counts up to here with room to spare
_LEAST_CHANCE = 1e-6  # below it, a negative binomial's mean may be too large to invert


class ShapedDraws(ContinuousDraws):
    __slots__ = ()
    _whole: Any = np.int64
    """The type of an array of counts."""

    @shortcut(Formula.SHAPED, "gamma")
    def standard_gamma(
        self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None
    ) -> Any:
        if out is None and dtype is np.float64:
            if size is None and type(shape) in REAL and 0 < shape < LARGEST:
                return self._feed.shaped("gamma", (shape,))
            return self._drawn("standard_gamma", (shape,), size, nonnegative, self._gammas)
        arrays, drawn = finite_arrays((shape,)), None
        wanted = np.shape(out) if size is None and out is not None else size
        if (
            arrays
            and nonnegative(arrays[0]).all()
            and (dims := shape_of(wanted, arrays)) is not None
        ):
            given = None if wanted is None and not dims else dims
            drawn = self._standard(
                lambda dims: self._gammas(dims, arrays[0], *precision(dtype)), given, dtype, out
            )
        return self._numpy.standard_gamma(shape, size, dtype, out) if drawn is None else drawn

    @shortcut(Formula.GAMMA, "gamma")
    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        numbers = type(shape) in REAL and type(scale) in REAL
        if size is None and numbers and 0 < shape < LARGEST and scale > 0:
            return float(scale * self._feed.shaped("gamma", (shape,), scale))
        return self._drawn(
            "gamma",
            (shape, scale),
            size,
            lambda shape, scale: nonnegative(shape) & nonnegative(scale),
            lambda dims, shape, scale: scale * self._gammas(dims, shape),
        )

    def chisquare(self, df: Any, size: Any = None) -> Any:
        if size is None and type(df) in REAL and 0 < df < LARGEST:
            return 2 * self._feed.shaped("gamma", (df / 2,))
        return self._drawn(
            "chisquare",
            (df,),
            size,
            lambda df: df > 0,
            lambda shape, df: 2 * self._gammas(shape, df / 2),
        )

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        if (
            size is None
            and type(a) in REAL
            and type(b) in REAL
            and 0 < a < LARGEST
            and 0 < b < LARGEST
        ):
            return self._feed.shaped("beta", (a, b))
        return self._drawn(
            "beta",
            (a, b),
            size,
            lambda a, b: (a > 0) & (b > 0),
            lambda shape, a, b: self._shaped("beta", shape, a, b),
        )

    @shortcut(Formula.SHAPED, "t")
    def standard_t(self, df: Any, size: Any = None) -> Any:
        if size is None and type(df) in REAL and 0 < df < LARGEST:
            return self._feed.shaped("t", (df,))
        return self._drawn(
            "standard_t",
            (df,),
            size,
            lambda df: df > 0,
            lambda shape, df: self._shaped("t", shape, df),
        )

    @shortcut(Formula.POISSON, "poisson", poisson_quantile)
    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        if size is None and type(lam) in REAL and 0 <= lam < LARGEST_COUNT:
            return self._feed.shaped("poisson", (lam,))
        return self._drawn(
            "poisson",
            (lam,),
            size,
            lambda lam: (lam >= 0) & (lam < LARGEST_COUNT),
            lambda shape, lam: self._shaped("poisson", shape, lam),
            self._whole,
        )

    @shortcut(Formula.BINOMIAL, "binom", binomial_quantile, zero=np.int64(0))
    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        numbers = type(n) in INTEGER and type(p) in REAL
        if size is None and numbers and 0 <= p <= 1 and 0 <= n < LARGEST_COUNT:
            return self._feed.shaped("binom", (int(n), p))

        def valid(trials: Array, chance: Array) -> Any:
            counts = np.can_cast(np.asarray(n).dtype, np.int64) & (trials >= 0)
            return counts & (trials < LARGEST_COUNT) & (chance >= 0) & (chance <= 1)

        return self._drawn("binomial", (n, p), size, valid, self._binomials, self._whole)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        numbers = type(n) in REAL and type(p) in REAL
        if size is None and numbers and 0 < n < LARGEST_COUNT and _LEAST_CHANCE < p < 1:
            return self.poisson(self._feed.shaped("gamma", (n,)) * (1 - p) / p)
        return self._drawn(
            "negative_binomial",
            (n, p),
            size,
            lambda n, p: (n > 0) & (n < LARGEST_COUNT) & (p > _LEAST_CHANCE) & (p <= 1),
            lambda shape, n, p: self.poisson(self._gammas(shape, n) * (1 - p) / p, shape),
            self._whole,
        )

    def _gammas(self, dims: tuple[int, ...], shape: Array, *law: Any) -> Array:
        positive = shape > 0  # a shape of zero draws zero
        law = law if positive.all() else (*law, positive)
        gammas = self._shaped("gamma", dims, np.where(positive, shape, 1.0), law=law)
        return np.asarray(gammas * positive)

    def _binomials(self, shape: tuple[int, ...], trials: Array, chance: Array) -> Array:
        if (trials == 1).all():
            return np.asarray(1 - self._feed.array(UNIFORM, shape, "bernoulli", chance) < chance)
        return self._shaped("binom", shape, trials.astype(np.int64), chance)
