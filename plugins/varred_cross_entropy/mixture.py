"""A mixture of normal laws in the space of normal scores."""

from dataclasses import dataclass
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
    def centred(cls, dimension: int, *spreads: float) -> "Mixture":
        ones = np.ones((len(spreads), dimension))
        return cls(
            np.full(len(spreads), 1 / len(spreads)), 0 * ones, ones * np.array(spreads)[:, None]
        )

    def with_wider_twins(self) -> "Mixture":
        return Mixture(
            np.concatenate([self.shares * 0.8, self.shares * 0.2]),
            np.vstack([self.means, self.means]),
            np.vstack([self.spreads, np.maximum(self.spreads, np.minimum(1.4 * self.spreads, 1))]),
            None if self.axes is None else np.concatenate([self.axes, self.axes]),
            self.aligned,
        )

    def defended(self) -> "Mixture":
        """With the original law as a last component, in shares that a net divides exactly."""
        slots = 64 if len(self.shares) <= 8 else 1024
        free = round(slots * (1 - DEFENSIVE_SHARE)) - len(self.shares)
        counts = 1 + np.diff(np.round(np.cumsum(self.shares) * free), prepend=0)
        origin = np.zeros((1, self.means.shape[1]))
        return Mixture(
            np.append(counts / slots, DEFENSIVE_SHARE),
            np.vstack([self.means, origin]),
            np.vstack([self.spreads, origin + 1]),
            None if self.axes is None else np.concatenate([self.axes, np.eye(origin.size)[None]]),
            self.aligned,
        )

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
