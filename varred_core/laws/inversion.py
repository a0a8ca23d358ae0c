"""Quantile functions at table speed, with their error checked when the table is built.

A continuous quantile x is within 1e-9 (s + |x - median|) of the true one, s being the
interquartile range, and within 1e-6 of its distance from the end of the support. A discrete
quantile is exact.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array
from varred_core.laws.marginal import Classic, Marginal
from varred_core.laws.points import UNIFORM_GRID, Points
from varred_core.laws.tables import Grid, Table

_REACH = 7.5  # normal scores beyond this go to the exact function
_MOST_ATOMS = 2**18
_RESOLUTION = 2.0**-50  # of a tail that is computed as 1 - p


class Inverse:
    """Inversion by the distribution's own functions: the reference that tables answer to."""

    cost = 500.0  # nominal nanoseconds per value

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal

    def __call__(self, points: Points) -> Array:
        if points.given_as_normals:
            return self.from_normals(points.normals)
        return self.from_uniforms(points.uniforms)

    def from_uniforms(self, u: Array) -> Array:
        return self.marginal.call("ppf", u)

    def from_normals(self, z: Array) -> Array:
        tail, upper = np.maximum(special.ndtr(-np.abs(z)), 1e-300), z > 0
        values = self._from_tails(tail, upper)
        # So far out, some of SciPy's quantiles are infinite or wild. The last sound one stands in.
        if (far := tail < _RESOLUTION).any():
            sound = np.isfinite(values)
            if not self.marginal.discrete:
                above, below = (self.marginal.call(function, values) for function in ("sf", "cdf"))
                sound &= np.abs(np.where(upper, above, below) / tail - 1) < 0.5
            if (unsound := far & ~sound).any():
                values = np.where(unsound, self._from_tails(tail.clip(_RESOLUTION), upper), values)
        return values

    def _from_tails(self, tail: Array, upper: Array) -> Array:
        if tail.ndim == 2:  # array parameters need whole rows
            return np.where(upper, self.marginal.call("isf", tail), self.marginal.call("ppf", tail))
        values = np.empty(tail.shape)
        for function, side in (("isf", upper), ("ppf", ~upper)):
            if side.any():
                values[side] = self.marginal.call(function, tail[side])
        return values

    def sample(self, rng: np.random.Generator, rows: int, width: int) -> Array:
        direct = self.marginal.sample(rng, (rows, width))
        return self(Points.random(rng, rows, width)) if direct is None else direct


class _Uniform(Inverse):
    cost = 1.0

    def __call__(self, points: Points) -> Array:
        return points.uniforms


class _Normal(Inverse):
    cost = 5.0

    def __call__(self, points: Points) -> Array:
        return points.normals

    def sample(self, rng: np.random.Generator, rows: int, width: int) -> Array:
        return rng.standard_normal(out=Points.empty(rows, width))


class _Bernoulli(Inverse):
    cost = 2.0

    def __init__(self, marginal: Classic) -> None:
        super().__init__(marginal)
        (self.chance,) = marginal.shapes

    def from_uniforms(self, u: Array) -> Array:
        return np.asarray(1 - u < self.chance, float)

    def from_normals(self, z: Array) -> Array:
        return np.asarray(-z < special.ndtri(self.chance), float)


class _Tabled(Inverse):
    cost = 6.0

    def from_uniforms(self, u: Array) -> Array:
        return self._by_uniform(u)

    def from_normals(self, z: Array) -> Array:
        return self._by_normal(z)

    def _exact(self, z: Array) -> Array:
        return super().from_normals(z)

    def _through_normals(self, u: Array) -> Array:
        return self._by_normal(special.ndtri(u))

    @cached_property
    def _by_normal(self) -> Table:
        for width in (2.0**-5, 2.0**-7, 2.0**-9):
            table = Table.cubic(self._exact, Grid(-_REACH, _REACH, width), self._tolerance)
            if np.diff(special.ndtr(table.grid.edges())) @ table.failed_cells() < 1e-3:
                break
        return table

    @cached_property
    def _by_uniform(self) -> Table:
        return Table.cubic(self._through_normals, UNIFORM_GRID, self._tolerance)

    @cached_property
    def _landmarks(self) -> tuple[float, ...]:
        return *self.marginal.call("ppf", np.array([0.25, 0.5, 0.75])), *self.marginal.support()

    def _tolerance(self, x: Array) -> Array:
        lower, median, upper, low, high = self._landmarks
        to_the_end = np.minimum(x - low, high - x)
        allowed = np.minimum(5e-10 * (upper - lower + np.abs(x - median)), 5e-7 * to_the_end)
        return np.where(np.isfinite(x), allowed + 8 * np.spacing(np.abs(x)), -1.0)


class _Exponential(_Tabled):
    cost = 3.0

    def from_uniforms(self, u: Array) -> Array:
        # log1p takes three times as long on many processors, and only a tiny u needs it.
        if u.min(initial=1.0) < 1e-9:
            return np.asarray(-np.log1p(-u))
        values: Array = 1 - u
        np.log(values, out=values)
        np.negative(values, out=values)
        return values

    def _exact(self, z: Array) -> Array:
        return np.asarray(-special.log_ndtr(-z))


class _Triangular(_Tabled):
    """A table would send the rows at the mode, some in every block, to SciPy."""

    cost = 3.0

    def __init__(self, marginal: Classic) -> None:
        super().__init__(marginal)
        (self.mode,) = marginal.shapes

    def from_uniforms(self, u: Array) -> Array:
        rising, falling = np.minimum(u, self.mode), np.minimum(1 - u, 1 - self.mode)
        return np.asarray(
            np.sqrt(rising * self.mode) + (1 - self.mode - np.sqrt(falling * (1 - self.mode)))
        )


class _Discrete(_Tabled):
    cost = 3.0

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The normal score at which each atom ends, and the atoms, with NaN for those left out."""
        atoms = self._atoms()
        ends = np.concatenate([[atoms[0] - 1], atoms])
        below, above = self.marginal.call("cdf", ends), self.marginal.call("sf", ends)
        scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above.clip(0)))
        return np.maximum.accumulate(scores), np.concatenate([[np.nan], atoms, [np.nan]])

    def _atoms(self) -> Array:
        listed = getattr(getattr(self.marginal, "generator", None), "xk", None)
        if listed is not None:
            return np.asarray(listed, float)
        low, high = self.marginal.support()
        median = self.marginal.call("ppf", np.array([0.5]))[0]
        reach = 32
        while 2 * reach < _MOST_ATOMS:
            ends = np.array([median - reach, median + reach])
            if self.marginal.call("cdf", ends)[0] + self.marginal.call("sf", ends)[1] < 1e-40:
                break
            reach *= 4
        return np.arange(max(low, median - reach), min(high, median + reach) + 1, dtype=float)

    def _listed(self, z: Array) -> Array:
        scores, atoms = self._steps
        return np.asarray(atoms[scores.searchsorted(z).clip(int(np.isneginf(scores[0])))])

    def _search(self, z: Array) -> Array:
        values = self._listed(z)
        if (beyond := np.isnan(values)).any():
            values[beyond] = self._exact(z[beyond])
        return values

    def _through_normals(self, u: Array) -> Array:
        return self._search(special.ndtri(u))

    @cached_property
    def _by_normal(self) -> Table:
        grid = Grid(-_REACH, _REACH, 2.0**-10)
        return Table.steps(self._search, grid, self._listed(grid.edges()))

    @cached_property
    def _by_uniform(self) -> Table:
        at_edges = self._listed(special.ndtri(UNIFORM_GRID.edges()))
        return Table.steps(self._through_normals, UNIFORM_GRID, at_edges)


def fastest_inverse(marginal: Marginal) -> Inverse:
    """A formula where there is one; else a table, unless the parameters are arrays."""
    if marginal.family in ("uniform", "norm", "expon"):
        return _parameter_free(marginal.family)
    if isinstance(marginal, Classic) and marginal.family == "bernoulli":
        return _Bernoulli(marginal)
    if marginal.has_array_parameters:
        return Inverse(marginal)
    if isinstance(marginal, Classic) and marginal.family == "triang":
        return _Triangular(marginal)
    return _Discrete(marginal) if marginal.discrete else _Tabled(marginal)


@lru_cache
def _parameter_free(family: str) -> Inverse:
    kind = {"uniform": _Uniform, "norm": _Normal, "expon": _Exponential}[family]
    return kind(Classic(getattr(stats, family)))
