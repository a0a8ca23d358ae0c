"""A mixture of normal laws in the space of normal scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core import Array, Points

DEFENSIVE_SHARE = 1 / 16  # it bounds the weights, and costs only that share of the rows
TINY = 1e-300  # in place of a zero that would be divided by
_SCOUT_SHARE = 1 / 32
_LEAST_SLOTS, _SLOTS_EACH = 64, 16  # shares are whole slots; rounding them must cost little
_FEW_COMPONENTS = 12  # the least slots serve this many
_CACHED_VALUES = 2**16  # densities are summed in pieces that stay in the processor's cache
_IDLE = 0.01  # of an even share: a component with less is not worth its arithmetic
_TWIN_SHARE, _TWIN_WIDENING = 0.3, 0.4  # to start with; in many dimensions, a narrower twin
_MOST_TWINS = 8  # more components than this cover each other's tails


@dataclass(frozen=True)
class Mixture:
    """k components in d dimensions."""

    shares: Array  # (k,)
    means: Array  # (k, d)
    spreads: Array  # (k, d), along the component's own axes
    axes: Array | None = None  # (k, d, d), in rows; by default the coordinates
    aligned: bool = False
    """Whether a component's first coordinate runs along its mean, where designs are best."""

    @classmethod
    def round(cls, centres: Array, spreads: Array | float = 1.0) -> "Mixture":
        """Round components, in equal shares."""
        shares = np.ones(len(centres)) / len(centres)
        return cls(shares, centres, np.ones_like(centres) * np.reshape(spreads, (-1, 1)))

    @property
    def dimension(self) -> int:
        return int(self.means.shape[1])

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, kept: Array) -> "Mixture":
        """Some of the components."""
        shares = self.shares[kept] / self.shares[kept].sum()
        axes = None if self.axes is None else self.axes[kept]
        return Mixture(shares, self.means[kept], self.spreads[kept], axes, self.aligned)

    def evenly_shared(self) -> "Mixture":
        return replace(self, shares=np.full(len(self), 1 / len(self)))

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        is_upright = self.axes is None and other.axes is None
        return Mixture(
            np.concatenate([self.shares * (1 - share), other.shares * share]),
            np.vstack([self.means, other.means]),
            np.vstack([self.spreads, other.spreads]),
            None if is_upright else np.vstack([self._all_axes(), other._all_axes()]),
            self.aligned,
        )

    def joined(self, other: "Mixture") -> "Mixture":
        """The components of both, in equal shares."""
        return self.mixed_with(other, 0.5).evenly_shared()

    def with_wider_twins(self) -> "Mixture":
        """A normal law's tails are too thin for a region that is skewed, or has a long foot."""
        if len(self) > _MOST_TWINS:
            return self
        widening = 1 + min(_TWIN_WIDENING, 1 / np.sqrt(self.dimension))
        return self.mixed_with(replace(self, spreads=self.spreads * widening), _TWIN_SHARE)

    def with_scouts(self) -> "Mixture":
        """With the centred law that is densest at the distance of the nearest component."""
        spread = np.sqrt(1 + (self.means**2).sum(axis=1).min() / self.dimension)
        return self.mixed_with(Mixture.round(np.zeros((1, self.dimension)), spread), _SCOUT_SHARE)

    def pruned(self) -> "Mixture":
        return self[self.shares > _IDLE / len(self)]

    def defended(self) -> "Mixture":
        """With the original law as a last component, in shares that a net divides exactly."""
        is_small = len(self) <= _FEW_COMPONENTS
        slots = _LEAST_SLOTS if is_small else _SLOTS_EACH << len(self).bit_length()
        free = round(slots * (1 - DEFENSIVE_SHARE)) - len(self)
        counts = 1 + np.diff(np.round(np.cumsum(self.shares) * free), prepend=0)
        defended = self.joined(Mixture.round(np.zeros((1, self.dimension))))
        return replace(defended, shares=np.append(counts / slots, DEFENSIVE_SHARE))

    def shortfalls(self, other: "Mixture") -> Array:
        """At the centre of each of the other's components, the log of its density over ours."""
        own = (other.means**2).sum(axis=1) / 2 - np.log(other.spreads).sum(axis=1)
        return np.asarray(own + self.log_weights(other.means))

    def pick(self, u: Array) -> Array:
        return np.cumsum(self.shares)[:-1].searchsorted(u)

    def draw(self, components: Array, w: Array) -> Array:
        """Standard normal rows w, moved into their components."""
        z = Points.empty(*w.shape)

        def of_each_row(table: Array) -> Array:
            """Laid out like z: arithmetic across layouts is several times slower."""
            return table.T.take(components, 1).T if np.isfortran(z) else table.take(components, 0)

        if self.aligned:
            mirrors = of_each_row(self._mirrors)
            mirrors *= np.einsum("ij,ij->i", w, mirrors)[:, None]
            w = np.subtract(w, mirrors, out=z)
        np.multiply(w, of_each_row(self.spreads), out=z)
        for component, axes in enumerate(() if self.axes is None else self.axes):
            rows = components == component
            z[rows] = z[rows] @ axes
        z += of_each_row(self.means)
        return z

    def log_terms(self, z: Array) -> Array:
        """(k, n): the log of each component's share times its density over the standard one."""
        if self.axes is None:
            linear, quadratic, constants = self._parabolas
            terms: Array = linear @ z.T
            terms += quadratic @ (z * z).T
            terms += constants
            return terms
        whitening = (self.axes / self.spreads[:, :, None]).transpose(0, 2, 1)
        scaled = (z - self.means[:, None]) @ whitening
        squares = np.einsum("ij,ij->i", z, z) - np.einsum("kij,kij->ki", scaled, scaled)
        return np.asarray(self._log_heights[:, None] + squares / 2)

    def memberships(self, z: Array) -> Array:
        """(k, n): the chance that each point came from each component."""
        return shares_and_log_sum(self.log_terms(z))[0]

    def log_weights(self, z: Array) -> Array:
        """(n,): the log of the standard density over the mixture's."""
        rows = max(_CACHED_VALUES // len(self), 64)
        parts = [log_sum(self.log_terms(z[at : at + rows])) for at in range(0, len(z) or 1, rows)]
        return -np.concatenate(parts)

    def _all_axes(self) -> Array:
        if self.axes is not None:
            return self.axes
        return np.tile(np.eye(self.dimension), (len(self), 1, 1))

    @cached_property
    def _log_heights(self) -> Array:
        return np.asarray(np.log(self.shares) - np.log(self.spreads).sum(axis=1))

    @cached_property
    def _parabolas(self) -> tuple[Array, Array, Array]:
        """The coefficients of z, z^2 and 1 in `log_terms`."""
        precisions = self.spreads**-2
        constants = self._log_heights - (self.means**2 * precisions).sum(axis=1) / 2
        return self.means * precisions, (1 - precisions) / 2, constants[:, None]

    @cached_property
    def _mirrors(self) -> Array:
        """v, such that I - v v' swaps the first coordinate with the direction of the mean."""
        means = self.means if self.axes is None else np.einsum("kij,kj->ki", self.axes, self.means)
        mirrors = means * self.spreads
        mirrors[:, 0] += np.copysign(np.linalg.norm(mirrors, axis=1), mirrors[:, 0])
        lengths = np.linalg.norm(mirrors, axis=1, keepdims=True).clip(TINY)
        return np.asarray(mirrors * np.sqrt(2) / lengths)


def log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) down the first axis."""
    largest = terms.max(axis=0)
    shifted = terms - largest
    return np.asarray(largest + np.log(np.exp(shifted, out=shifted).sum(axis=0)))


def shares_and_log_sum(terms: Array) -> tuple[Array, Array]:
    """Each term's share of sum(exp(terms)), and its log; in single precision, so for fits only."""
    largest = terms.max(axis=0)
    parts = np.exp(terms - largest, dtype=np.float32).astype(float)
    total = parts.sum(axis=0)
    return parts / total, largest + np.log(total)
