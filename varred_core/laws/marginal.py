"""One face for SciPy's two generations of univariate distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array
from varred_core.laws.atoms import Atoms
from varred_core.laws.densities import Panels, spanning
from varred_core.laws.searches import bisect

_TABULATED = "cdf", "sf", "ppf", "isf"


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


def _tabulate(marginal: Marginal, mean: float) -> Panels | Atoms | None:
    low, high = map(float, marginal.support())
    centre = float(np.clip(mean if np.isfinite(mean) else 0, low, high))
    if marginal.discrete:
        return Atoms.summed(partial(marginal.call, "pmf"), (low, high), round(centre))
    return Panels.fitted(partial(marginal.call, "pdf"), spanning((low, high), centre))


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
        if self.family == "zipf" and function in ("cdf", "sf"):  # SciPy sums it term by term
            above = special.zeta(self.shapes[0], np.floor(x).clip(0) + 1) / special.zeta(
                self.shapes[0]
            )
            return np.asarray(above if function == "sf" else 1 - above)
        if function in _TABULATED and self.tabulated is not None:
            return self.tabulated.call(function, x)
        if function in ("ppf", "isf") and self._bisects:
            return self._bisected(function, x)
        return np.asarray(getattr(self.generator, function)(x, *self.shapes), float)

    def support(self) -> tuple[Any, Any]:
        low, high = self.generator.support(*self.shapes)
        return low, high

    def moments(self) -> tuple[Any, Any]:
        if self.tabulated is not None and not self._has_moments:
            return self.tabulated.moments()
        mean, variance = self.generator.stats(*self.shapes, moments="mv")
        return mean, variance

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array | None:
        untabled = self.inverts_by_search and self.tabulated is None
        if not (untabled or self.family in ("gamma", "beta", "t")) or not self.overrides("_rvs"):
            return None
        return np.asarray(self.generator.rvs(*self.shapes, size=shape, random_state=rng), float)

    @cached_property
    def tabulated(self) -> Panels | Atoms | None:
        """What stands in for SciPy's slow searches and sums, if it needs those and one fits."""
        if hasattr(self.generator, "xk"):
            return Atoms.listed(self.generator.xk, self.generator.pk)
        if not self.inverts_by_search or self.has_array_parameters or self.family == "zipf":
            return None
        if not self.overrides("_pmf" if self.discrete else "_pdf"):
            return None
        with np.errstate(all="ignore"):
            mean = self.generator.mean(*self.shapes) if self._has_moments else np.nan
        return _tabulate(self, mean)

    def is_invertible(self) -> bool:
        """Whether quantiles can be had without a search over integrals or sums."""
        return not self.inverts_by_search or self.tabulated is not None or self._bisects

    def overrides(self, method: str) -> bool:
        base = stats.rv_discrete if self.discrete else stats.rv_continuous
        return getattr(type(self.generator), method) is not getattr(base, method)

    @property
    def _has_moments(self) -> bool:
        return self.overrides("_stats") or self.overrides("_munp")

    @property
    def inverts_by_search(self) -> bool:
        return not self.overrides("_ppf") or self.family == "ksone"  # its own is a slow search

    @property
    def _bisects(self) -> bool:
        return self.inverts_by_search and (self.family == "zipf" or self.overrides("_cdf"))

    def _bisected(self, function: str, tail: Array) -> Array:
        def reached(x: Array) -> Array:
            return self.call("cdf", x) >= tail if function == "ppf" else self.call("sf", x) <= tail

        return bisect(reached, tail.shape, self.support())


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
        if function in _TABULATED and self._tabulated is not None:
            return self._tabulated.call(function, x)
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

    @cached_property
    def _tabulated(self) -> Panels | Atoms | None:
        """Of this kind too, a law may have a formula for its density and for nothing else."""
        base = self.distribution
        while hasattr(base, "_dist"):  # it was shifted, scaled or transformed
            base = base._dist
        has = getattr(base, "_overrides", lambda formula: True)
        if self.shape or has("_icdf_formula") or has("_cdf_formula"):
            return None
        with np.errstate(all="ignore"):
            return _tabulate(self, self.distribution.mean())

    def _flat(self, values: Any) -> Any:
        return np.broadcast_to(values, self.shape).ravel() if self.shape else values


@dataclass(frozen=True)
class Fitted:
    """A law that SciPy has no quantiles for: its density, and the panels fitted to that."""

    density: Callable[[Array], Array]
    panels: Panels
    bounds: tuple[float, float]
    family: str = "custom"
    discrete: bool = False
    has_array_parameters: bool = False

    def call(self, function: str, x: Array) -> Array:
        if function == "logpdf":
            return np.asarray(np.log(self.density(x.ravel())).reshape(x.shape))
        return self.panels.call(function, x)

    def support(self) -> tuple[Any, Any]:
        return self.bounds

    def moments(self) -> tuple[Any, Any]:
        return self.panels.moments()

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array | None:
        return None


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
