"""A mixture of normal laws in the space of normal scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core import Array, Points

DEFENSIVE_SHARE = 1 / 16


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
    def at(cls, centres: Array, spreads: Array) -> "Mixture":
        """Round components, in equal shares."""
        return cls(
            np.ones(len(centres)) / len(centres), centres, np.ones_like(centres) * spreads[:, None]
        )

    def evenly_shared(self) -> "Mixture":
        return replace(self, shares=np.full(len(self.shares), 1 / len(self.shares)))

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        parts, axes = (self, other), None
        if self.axes is not None or other.axes is not None:
            upright = np.eye(self.means.shape[1])
            axes = np.array(
                [
                    a
                    for p in parts
                    for a in ([upright] * len(p.shares) if p.axes is None else p.axes)
                ]
            )
        shares = np.concatenate([self.shares * (1 - share), other.shares * share])
        means, spreads = (
            np.vstack([self.means, other.means]),
            np.vstack([self.spreads, other.spreads]),
        )
        return Mixture(shares, means, spreads, axes, self.aligned)

    def joined(self, centres: Array, spreads: Array) -> "Mixture":
        """With a round component at each of these centres, and all shares equal."""
        return self.mixed_with(Mixture.at(centres, spreads), 0.5).evenly_shared()

    def with_wider_twins(self) -> "Mixture":
        """A normal law's tails are too thin for a region that is skewed, or has a long foot."""
        widening = 1 + min(0.4, 1 / np.sqrt(self.means.shape[1]))
        return self.mixed_with(replace(self, spreads=self.spreads * widening), 0.3)

    def pruned(self) -> "Mixture":
        kept = self.shares > 0.01 / len(self.shares)
        axes = None if self.axes is None else self.axes[kept]
        shares = self.shares[kept] / self.shares[kept].sum()
        return Mixture(shares, self.means[kept], self.spreads[kept], axes, self.aligned)

    def defended(self) -> "Mixture":
        """With the original law as a last component, in shares that a net divides exactly."""
        slots = 16 << len(self.shares).bit_length() if len(self.shares) > 12 else 64
        free = round(slots * (1 - DEFENSIVE_SHARE)) - len(self.shares)
        counts = 1 + np.diff(np.round(np.cumsum(self.shares) * free), prepend=0)
        defended = self.joined(np.zeros_like(self.means[:1]), np.ones(1))
        return replace(defended, shares=np.append(counts / slots, DEFENSIVE_SHARE))

    def pick(self, u: Array) -> Array:
        return np.cumsum(self.shares)[:-1].searchsorted(u)

    def draw(self, components: Array, w: Array) -> Array:
        """Standard normal rows w, moved into their components."""
        if self.aligned:
            mirrors = self._mirrors.take(components, axis=0)
            w = w - mirrors * np.einsum("ij,ij->i", w, mirrors)[:, None]
        z = Points.empty(*w.shape)
        np.multiply(w, self.spreads.take(components, axis=0), out=z)
        for component, axes in enumerate(() if self.axes is None else self.axes):
            rows = components == component
            z[rows] = z[rows] @ axes
        z += self.means.take(components, axis=0)
        return z

    def log_terms(self, z: Array) -> Array:
        """(k, n): the log of each component's share times its density over the standard one."""
        constants = np.log(self.shares) - np.log(self.spreads).sum(axis=1)
        if self.axes is not None:
            scaled = (z - self.means[:, None]) @ (self.axes / self.spreads[:, :, None]).transpose(
                0, 2, 1
            )
            squares = np.einsum("kij,kij->ki", scaled, scaled)
            return np.asarray(constants[:, None] + (np.einsum("ij,ij->i", z, z) - squares) / 2)
        precisions = self.spreads**-2
        constants -= (self.means**2 * precisions).sum(axis=1) / 2
        terms: Array = (self.means * precisions) @ z.T + (1 - precisions) / 2 @ (z * z).T
        return np.asarray(terms + constants[:, None])

    def memberships(self, z: Array) -> Array:
        """(k, n): the chance that each point came from each component."""
        terms = self.log_terms(z)
        return np.asarray(np.exp(terms - log_sum(terms)))

    def log_weights(self, z: Array) -> Array:
        """(n,): the log of the standard density over the mixture's."""
        return -log_sum(self.log_terms(z))

    @cached_property
    def _mirrors(self) -> Array:
        """v, such that I - v v' swaps the first coordinate with the direction of the mean."""
        means = self.means if self.axes is None else np.einsum("kij,kj->ki", self.axes, self.means)
        mirrors = means * self.spreads
        mirrors[:, 0] += np.copysign(np.linalg.norm(mirrors, axis=1), mirrors[:, 0])
        return np.asarray(
            mirrors * np.sqrt(2) / np.linalg.norm(mirrors, axis=1, keepdims=True).clip(1e-300)
        )


def log_sum(terms: Array) -> Array:
    """log(sum(exp(terms))) down the first axis."""
    largest = terms.max(axis=0)
    return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))
