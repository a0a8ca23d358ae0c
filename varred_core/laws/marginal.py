"""One face for SciPy's two generations of univariate distributions."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array


class Marginal(Protocol):
    """A univariate law. Its parameters are numbers, or (width,) arrays for several at once."""

    @property
    def family(self) -> str: ...
    @property
    def discrete(self) -> bool: ...
    @property
    def has_array_parameters(self) -> bool: ...
    def call(self, function: str, x: Array) -> Array:
        """SciPy's `ppf`, `isf`, `cdf`, `sf` or `logpdf` at x."""

    def support(self) -> tuple[Any, Any]: ...
    def moments(self) -> tuple[Any, Any]: ...
    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array | None:
        """Direct draws, or None where inversion is the faster way to draw."""


@dataclass(frozen=True)
class Classic:
    """A family of `scipy.stats` with its shape parameters, at location 0 and scale 1."""

    generator: Any
    shapes: tuple[Any, ...] = ()

    @cached_property
    def family(self) -> str:
        name = str(self.generator.name)
        return name if type(getattr(stats, name, None)) is type(self.generator) else "custom"

    @property
    def discrete(self) -> bool:
        return isinstance(self.generator, stats.rv_discrete)

    @property
    def has_array_parameters(self) -> bool:
        return any(map(np.ndim, self.shapes))

    def call(self, function: str, x: Array) -> Array:
        if function == "logpdf" and self.discrete:
            function = "logpmf"
        if function in ("ppf", "isf") and self._polynomial_inverse is not None:
            return self._fast_quantile(function, x)
        return np.asarray(getattr(self.generator, function)(x, *self.shapes), float)

    def support(self) -> tuple[Any, Any]:
        low, high = self.generator.support(*self.shapes)
        return low, high

    def moments(self) -> tuple[Any, Any]:
        mean, variance = self.generator.stats(*self.shapes, moments="mv")
        return mean, variance

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array | None:
        if self.family not in ("gamma", "beta", "t") and not self._inverts_by_search:
            return None
        if not self._overrides("_rvs"):
            return None
        return np.asarray(self.generator.rvs(*self.shapes, size=shape, random_state=rng), float)

    def _overrides(self, method: str) -> bool:
        base = stats.rv_discrete if self.discrete else stats.rv_continuous
        return getattr(type(self.generator), method) is not getattr(base, method)

    @property
    def _inverts_by_search(self) -> bool:
        return not self._overrides("_ppf")

    @cached_property
    def _polynomial_inverse(self) -> "_PolynomialInverse | None":
        """Without a formula, SciPy's `ppf` takes milliseconds per value."""
        if self.discrete or not self._inverts_by_search or self.has_array_parameters:
            return None
        inverse = _PolynomialInverse(self.generator(*self.shapes))
        return inverse if inverse.agrees_with_cdf() else None

    def _fast_quantile(self, function: str, tail: Array) -> Array:
        assert self._polynomial_inverse is not None
        values = self._polynomial_inverse(tail if function == "ppf" else 1 - tail)
        far = tail < _PolynomialInverse.REACH
        if far.any():
            values[far] = getattr(self.generator, function)(tail[far], *self.shapes)
        return values


class _PolynomialInverse:
    """UNU.RAN's inverse of a density, rebuilt on a worker because it cannot be pickled."""

    REACH = 1e-12

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.frozen,)

    @cached_property
    def _engine(self) -> Any:
        from scipy.stats.sampling import NumericalInversePolynomial

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            centre = float(self.frozen.median())
            return NumericalInversePolynomial(self.frozen, center=centre, u_resolution=1e-14)

    def agrees_with_cdf(self) -> bool:
        levels = special.ndtr(np.linspace(-4, 4, 9))
        try:
            return bool(np.abs(self.frozen.cdf(self(levels)) - levels).max() < 1e-7)
        except RuntimeError:
            return False

    def __call__(self, u: Array) -> Array:
        return np.asarray(self._engine.ppf(u))


@dataclass(frozen=True)
class Modern:
    """A distribution of the `stats.Normal()` kind."""

    distribution: Any
    shape: tuple[int, ...]
    family: str = "custom"

    @property
    def discrete(self) -> bool:
        return any(
            kind.__name__ == "DiscreteDistribution" for kind in type(self.distribution).mro()
        )

    @property
    def has_array_parameters(self) -> bool:
        return bool(self.shape)

    def call(self, function: str, x: Array) -> Array:
        density = "logpmf" if self.discrete else "logpdf"
        name = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "logpdf": density}.get(function)
        arranged = x.reshape(-1, *self.shape)
        values = getattr(self.distribution, name or function)(arranged)
        return np.asarray(values, float).reshape(x.shape)

    def support(self) -> tuple[Any, Any]:
        low, high = self.distribution.support()
        return self._flat(low), self._flat(high)

    def moments(self) -> tuple[Any, Any]:
        return self._flat(self.distribution.mean()), self._flat(self.distribution.variance())

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array | None:
        return None

    def _flat(self, values: Any) -> Any:
        return np.broadcast_to(values, self.shape).ravel() if self.shape else values


@dataclass(frozen=True)
class Element:
    """One column of a marginal with array parameters."""

    whole: Marginal
    column: int
    width: int
    family: str = "custom"
    has_array_parameters: bool = False

    @property
    def discrete(self) -> bool:
        return self.whole.discrete

    def call(self, function: str, x: Array) -> Array:
        repeated = np.repeat(x.reshape(-1, 1), self.width, axis=1)
        return self.whole.call(function, repeated)[:, self.column].reshape(x.shape)

    def support(self) -> tuple[Any, Any]:
        return self._pick(*self.whole.support())

    def moments(self) -> tuple[Any, Any]:
        return self._pick(*self.whole.moments())

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array | None:
        return None

    def _pick(self, first: Any, second: Any) -> tuple[Any, Any]:
        columns = np.broadcast_arrays(first, second, np.empty(self.width))
        return columns[0][self.column], columns[1][self.column]
