"""Points of the unit cube, held as uniforms or as their normal scores."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from varred_core.arrays import Array, empty_rows, open_uniforms
from varred_core.laws.tables import Grid, Table

UNIFORM_GRID = Grid(0.0, 1.0, 2.0**-12)


@cache
def _normal_quantile() -> Table:
    return Table.cubic(special.ndtri, UNIFORM_GRID, lambda z: np.full_like(z, 1e-9))


@cache
def _normal_cdf() -> Table:
    def exact(z: Array) -> Array:
        return np.asarray(np.clip(special.ndtr(z), 1e-300, 1 - 2.0**-53))

    return Table.cubic(exact, Grid(-6.0, 6.0, 2.0**-9), lambda u: 1e-10 * np.minimum(u, 1 - u))


class Points:
    """n points in d dimensions. Give either (n, d) form; the other is computed when asked for.

    Normal scores keep their accuracy in the far tails, where a uniform would round to 1.
    A stratified design also gives `strata`, the (n,) index of each point's stratum.
    """

    def __init__(
        self,
        uniforms: Array | None = None,
        *,
        normals: Array | None = None,
        strata: Array | None = None,
    ) -> None:
        given = uniforms if normals is None else normals
        if given is None or (uniforms is not None and normals is not None):
            raise TypeError("Points takes either uniforms or normals.")
        self._given = given
        self._converted: Array | None = None
        self.given_as_normals = normals is not None
        self.strata = strata

    @classmethod
    def random(cls, rng: np.random.Generator, rows: int, dimension: int) -> "Points":
        """Independent uniform points."""
        return cls(open_uniforms(rng, rows, dimension))

    @classmethod
    def join(cls, parts: Sequence["Points"]) -> "Points":
        """The rows of several sets of points."""
        if any(part.given_as_normals for part in parts):
            return cls(normals=np.concatenate([part.normals for part in parts]))
        return cls(np.concatenate([part.uniforms for part in parts]))

    @staticmethod
    def empty(rows: int, dimension: int, dtype: type = np.float64) -> Array:
        """An array to fill with coordinates, laid out as models read it fastest."""
        return empty_rows(rows, dimension, dtype)

    @property
    def uniforms(self) -> Array:
        if not self.given_as_normals:
            return self._given
        if self._converted is None:
            self._converted = _normal_cdf()(self._given)
        return self._converted

    @property
    def normals(self) -> Array:
        if self.given_as_normals:
            return self._given
        if self._converted is None:
            self._converted = _normal_quantile()(self._given)
        return self._converted

    @property
    def shape(self) -> tuple[int, ...]:
        return self._given.shape

    def __len__(self) -> int:
        return len(self._given)

    def __getitem__(self, index: slice | Array | tuple[slice | Array, slice | Array]) -> "Points":
        """Some rows, `points[a:b]`, or some coordinates, `points[:, a:b]`."""
        part = self._given[index]
        return Points(normals=part) if self.given_as_normals else Points(part)
