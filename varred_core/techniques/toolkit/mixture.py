"""A mixture of normal laws q over the normal scores, to sample from in place of their own law p.

    E_p[f(z)] = E_q[f(z) p(z) / q(z)]

The weights p / q are exact, so a poor mixture costs variance and never bias. A defended mixture
holds a share of p itself, which bounds the weights (Hesterberg 1995).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.laws.tables import Grid, Table
from varred_core.models.integrand import ChangeOfVariables, Integrand

_PLAIN_SHARE = 1 / 16  # it bounds the weights by 16, and costs only that share of the rows
_WIDE_SHARE = 1 / 16  # a long run then comes upon regions that the pilots missed
_WIDEST = 3.0  # standard deviations; farther out, few models still run
_TWIN_SHARE = 1 / 4
_MOST_WIDENING = 0.4  # of a twin. In d dimensions 1 / sqrt(d), or it would share no points
_MOST_TWINS = 8  # more components than this cover each other's tails
_CACHED_VALUES = 2**16  # densities are summed in pieces that stay in the processor's cache
_EDGE = 2.0**-53  # uniforms stay this far inside (0, 1)
_EXPONENTS = Grid(-49.0, 49.0, 2.0**-6)  # a lower one is lost beside the other terms of its sum


@dataclass(frozen=True)
class Mixture:
    """A proposal of k normal components, for normal scores in d dimensions."""

    shares: Array
    """(k,): positive, with a sum of 1."""
    means: Array
    """(k, d)."""
    spreads: Array
    """(k, d): standard deviations, along the component's axes."""
    axes: Array | None = None
    """(k, d, d): orthonormal rows; by default the coordinates."""

    @classmethod
    def round(cls, means: Array, spreads: Array | float = 1.0) -> "Mixture":
        """Round components at the (k, d) means, in equal shares, with one spread or k."""
        if np.ndim(means) != 2:
            raise ValueError(f"A mixture's means must have shape (k, d), not {np.shape(means)}.")
        shares = np.ones(len(means)) / len(means)
        return cls(shares, means, np.ones_like(means) * np.reshape(spreads, (-1, 1)))

    @property
    def dimension(self) -> int:
        return int(self.means.shape[1])

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, kept: Array) -> "Mixture":
        """The components that a mask or an array of indices picks."""
        shares = self.shares[kept] / self.shares[kept].sum()
        axes = None if self.axes is None else self.axes[kept]
        return Mixture(shares, self.means[kept], self.spreads[kept], axes)

    def evenly_shared(self) -> "Mixture":
        """The same components in equal shares, so that a pilot sees each as well as the others."""
        return replace(self, shares=np.full(len(self), 1 / len(self)))

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        """The components of both, with that share in all for the other's."""
        is_upright = self.axes is None and other.axes is None
        return Mixture(
            np.concatenate([self.shares * (1 - share), other.shares * share]),
            np.vstack([self.means, other.means]),
            np.vstack([self.spreads, other.spreads]),
            None if is_upright else np.vstack([self._all_axes(), other._all_axes()]),
        )

    def defended(self) -> "Mixture":
        """A mixture that is safe to run with, however this one was fitted.

        It adds a wider twin of each component, for a region that is skewed or has a long foot; the
        centred law that is densest at their distance, for regions in other directions; and p.
        """
        law, origin = self, np.zeros((1, self.dimension))
        if len(self) <= _MOST_TWINS:
            widening = 1 + min(_MOST_WIDENING, 1 / np.sqrt(self.dimension))
            law = law.mixed_with(replace(self, spreads=self.spreads * widening), _TWIN_SHARE)
        wide = min(np.sqrt(1 + self.shares @ (self.means**2).mean(axis=1)), _WIDEST)
        law = law.mixed_with(Mixture.round(origin, wide), _WIDE_SHARE)
        return law.mixed_with(Mixture.round(origin), _PLAIN_SHARE)

    def tilt(self, integrand: Integrand) -> Integrand:
        """The integrand with its points drawn from this mixture, and weighted."""
        return Reweighted(integrand, self)

    def place(self, points: Points) -> Array:
        """The (n, d) draws that n uniform points stand for.

        The first coordinate picks the component by its share. It then runs along the component's
        first axis, or without `axes` toward its mean: a design is most even in that coordinate.
        """
        starts, first = np.cumsum(self.shares) - self.shares, points[:, :1].uniforms[:, 0]
        is_past = first >= starts[1:, None]  # to count these is quicker than a search
        picked = is_past.sum(axis=0, dtype=np.min_scalar_type(len(self))).astype(np.intp)
        within = ((first - starts.take(picked)) / self.shares.take(picked)).clip(_EDGE, 1 - _EDGE)
        z = Points.empty(len(points), self.dimension)
        z[:, :1], z[:, 1:] = Points(within[:, None]).normals, points[:, 1:].normals

        def of_each_row(table: Array) -> Array:
            """Laid out like z: arithmetic across layouts is several times slower."""
            rows: Array = table.T.take(picked, 1).T if z.flags.fnc else table.take(picked, 0)
            return rows

        if self.axes is None:
            mirrors = of_each_row(self._mirrors)
            mirrors *= np.einsum("ij,ij->i", z, mirrors)[:, None]
            z -= mirrors
        z *= of_each_row(self.spreads)
        for component, axes in enumerate(() if self.axes is None else self.axes):
            rows = np.flatnonzero(picked == component)
            for column, turned in zip(z.T, axes.T @ z.T.take(rows, axis=1), strict=True):
                column[rows] = turned
        z += of_each_row(self.means)
        return z

    def log_weights(self, z: Array) -> Array:
        """(n,): log(p / q) at the (n, d) normal scores."""
        return -np.concatenate([_log_sum(terms) for terms in self._log_terms_in_pieces(z)])

    def memberships(self, z: Array) -> Array:
        """(k, n): the chance that each of the (n, d) draws came from each component."""
        return np.asarray(special.softmax(self._log_terms(z), axis=0))

    def _log_terms_in_pieces(self, z: Array) -> Iterator[Array]:
        rows = max(_CACHED_VALUES // max(len(self), self.dimension), 1)
        return map(self._log_terms, np.split(z, range(rows, len(z), rows)))

    def _log_terms(self, z: Array) -> Array:
        """(k, n): the log of each component's share times its density over p."""
        if self.axes is None:
            powers = np.empty_like(z, float, shape=(len(z), 1 + 2 * self.dimension))
            powers[:, 0], powers[:, 1 : 1 + self.dimension] = 1, z
            np.square(z, out=powers[:, 1 + self.dimension :])
            return np.asarray(self._quadratics @ powers.T)
        whitening = self.axes / self.spreads[:, :, None]
        scaled = (whitening.reshape(-1, self.dimension) @ z.T).reshape(
            len(self), self.dimension, len(z)
        )
        scaled -= whitening @ self.means[:, :, None]
        squares = np.einsum("ij,ij->i", z, z) - np.einsum("kji,kji->ki", scaled, scaled)
        return np.asarray(self._heights[:, None] + squares / 2)

    def _all_axes(self) -> Array:
        if self.axes is not None:
            return self.axes
        return np.tile(np.eye(self.dimension), (len(self), 1, 1))

    @cached_property
    def _heights(self) -> Array:
        return np.asarray(np.log(self.shares) - np.log(self.spreads).sum(axis=1))

    @cached_property
    def _quadratics(self) -> Array:
        """(k, 1 + 2 d): without `axes`, each log term's coefficients of 1, z and z^2."""
        precisions = self.spreads**-2
        constants = self._heights - (self.means**2 * precisions).sum(axis=1) / 2
        return np.column_stack([constants, self.means * precisions, (1 - precisions) / 2])

    @cached_property
    def _mirrors(self) -> Array:
        """(k, d): v, such that I - v v' swaps the first coordinate with the line to the mean."""
        mirrors = self.means * self.spreads
        mirrors[:, 0] += np.copysign(np.linalg.norm(mirrors, axis=1), mirrors[:, 0])
        lengths = np.linalg.norm(mirrors, axis=1, keepdims=True)
        return np.asarray(np.sqrt(2) * mirrors / np.where(lengths > 0, lengths, 1))


class Reweighted(ChangeOfVariables):
    """An integrand under a mixture."""

    def __init__(self, inner: Integrand, mixture: Mixture) -> None:
        if mixture.dimension != inner.dimension:
            raise ValueError(
                f"The mixture has {mixture.dimension} dimensions, and the integrand "
                f"{inner.dimension}. Give its means a column for each of the integrand's."
            )
        # Nominal nanoseconds: an exponential for each component, and a few passes over the row.
        components = len(mixture)
        super().__init__(
            inner, cost=20 + 10 * components + (10 + components / 12) * inner.dimension
        )
        self.mixture = mixture

    def transform(self, points: Points) -> tuple[Points, Array]:
        z = self.mixture.place(points)
        # A sum that overflows gives a weight of zero, which is right to within rounding.
        pieces = self.mixture._log_terms_in_pieces(z)
        return Points(normals=z), 1 / np.concatenate(list(map(_sum_of_exponentials, pieces)))


def _log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) down the first axis, in place. SciPy's is several times slower."""
    largest = terms.max(axis=0)
    terms -= largest
    return np.asarray(largest + np.log(_sum_of_exponentials(terms)))


def _sum_of_exponentials(terms: Array) -> Array:
    """Down the first axis, to ten digits. It spoils the terms."""
    np.maximum(terms, _EXPONENTS.low + 1, out=terms)
    return np.asarray(_exponential()(terms).sum(axis=0))


@cache
def _exponential() -> Table:
    """On a processor without AVX-512, NumPy's takes more than twice as long."""
    return Table.cubic(np.exp, _EXPONENTS, lambda y: 1e-10 * y)
