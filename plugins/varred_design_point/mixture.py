"""A mixture of round normal laws in the space of normal scores."""

from dataclasses import dataclass

import numpy as np

from varred_core import Array, Points

_EDGE = 2.0**-53  # uniforms stay this far inside (0, 1)


@dataclass(frozen=True)
class Mixture:
    """k components in d dimensions."""

    shares: Array  # (k,)
    centres: Array  # (k, d)
    spreads: Array  # (k,)

    @classmethod
    def at(cls, centres: Array, spread: float = 1.0) -> "Mixture":
        """Components of one spread, in equal shares."""
        count = len(centres)
        return cls(np.full(count, 1 / count), centres, np.full(count, spread))

    @property
    def dimension(self) -> int:
        return int(self.centres.shape[1])

    @property
    def cost(self) -> float:
        """Nominal nanoseconds to place and weigh one draw."""
        return 150 + 30 * self.dimension + 15 * len(self)

    def __len__(self) -> int:
        return len(self.shares)

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture(
            np.concatenate([self.shares * (1 - share), other.shares * share]),
            np.vstack([self.centres, other.centres]),
            np.concatenate([self.spreads, other.spreads]),
        )

    def place(self, uniforms: Array) -> Array:
        """(n, d) draws. The first coordinate picks the component, and then runs toward its centre.

        So a set of points that is even in that coordinate is even across each limit state.
        """
        starts = np.cumsum(self.shares) - self.shares
        picked = starts[1:].searchsorted(uniforms[:, 0])
        within = (uniforms[:, 0] - starts[picked]) / self.shares[picked]
        z = Points(np.column_stack([within, uniforms[:, 1:]]).clip(_EDGE, 1 - _EDGE)).normals
        mirrors = self._mirrors()[picked]
        z = z - mirrors * np.einsum("ij,ij->i", z, mirrors)[:, None]
        return np.asarray(self.centres[picked] + self.spreads[picked, None] * z)

    def weigh(self, z: Array) -> tuple[Array, Array]:
        """The (n,) standard density over the mixture's, and each component's (k, n) part in it."""
        precisions = self.spreads**-2
        heights = np.log(self.shares) - self.dimension * np.log(self.spreads)
        heights -= precisions * (self.centres**2).sum(axis=1) / 2
        terms = (precisions[:, None] * self.centres) @ z.T + heights[:, None]
        terms += np.outer((1 - precisions) / 2, np.einsum("ij,ij->i", z, z))
        largest = terms.max(axis=0)
        parts = np.exp(terms - largest)
        total = parts.sum(axis=0)
        return np.exp(-largest) / total, parts / total

    def _mirrors(self) -> Array:
        """v, such that I - v v' swaps the first axis with the line through the centre."""
        mirrors = self.centres.copy()
        mirrors[:, 0] += np.copysign(np.linalg.norm(mirrors, axis=1), mirrors[:, 0])
        lengths = np.linalg.norm(mirrors, axis=1, keepdims=True)
        return np.asarray(np.sqrt(2) * mirrors / np.where(lengths > 0, lengths, 1))
