"""A level of the method: rows drawn from the present mixture, and the elite among them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core import Array, Batch, Mixture, Pilot, Points
from varred_cross_entropy.fitting import effective_size, truncated

ELITE_SHARE = 0.15  # Rubinstein's rho: a tenth is usual, and a little more steadies the fit


@dataclass(frozen=True)
class Level:
    """n rows."""

    mixture: Mixture
    z: Array
    components: Array
    """Which component each row was drawn from."""
    weights: Array
    """The likelihood ratios, up to a factor."""
    magnitudes: Array
    """|f|, up to a factor."""
    margins: Array | None
    """Under a threshold, how far past it each row is."""

    @classmethod
    def sample(cls, pilot: Pilot, mixture: Mixture, rows: int) -> "Level":
        uniforms = Points.random(pilot.rng, rows, mixture.dimension).uniforms
        uniforms[:, 0] = (np.arange(rows) + uniforms[:, 0]) / rows  # so each has its share of rows
        components = np.cumsum(mixture.shares)[:-1].searchsorted(uniforms[:, 0])
        z = mixture.place(Points(uniforms))
        batch, log_weights = pilot.evaluate(Points(normals=z)), mixture.log_weights(z)
        weights = np.exp(log_weights - log_weights.max())
        return cls(mixture, z, components, weights, magnitudes_of(batch), batch.margin)

    @property
    def performance(self) -> Array:
        """What the levels raise."""
        return self.magnitudes if self.margins is None else self.margins

    @property
    def masses(self) -> Array:
        """What makes the rows a sample of the ideal proposal."""
        return np.asarray(self.weights * self.magnitudes)

    @property
    def log_chance(self) -> float:
        """Of the event; or minus infinity if there is no threshold."""
        if self.margins is None:
            return -np.inf
        log_weights = self.mixture.log_weights(self.z[self.margins > 0])
        return float(special.logsumexp(log_weights) - np.log(len(self.z)))

    def elite(self, *, weighted: bool = True) -> tuple[Array, bool]:
        """The masses to fit next, and whether every component has reached the event.

        Each component has an elite of its own, so that no region is lost for being slow to rise.
        """
        masses, reached = self.masses, True
        for rows in self._rows_of_each_component():
            own, performance = masses[rows], self.performance[rows]
            if np.count_nonzero(own) < ELITE_SHARE * len(own):
                threshold = np.quantile(performance, 1 - ELITE_SHARE, method="lower")
                is_elite = (performance > threshold) | (performance == performance.max())
                own, reached = is_elite * (self.weights[rows] if weighted else 1.0), False
            masses[rows] = truncated(own)
        return masses, reached

    def heaviest(self) -> tuple[Array, bool]:
        """The same for a peak, whose elite are the heaviest rows (Koblents and Míguez 2015).

        The highest rows would narrow a component that is too narrow already, until it is lost.
        """
        masses, reached = self.masses, True
        for rows in self._rows_of_each_component():
            own = masses[rows]
            if effective_size(own) < ELITE_SHARE * len(own):
                cap = np.quantile(own, 1 - ELITE_SHARE, method="lower")
                own, reached = np.minimum(own, cap) if cap else np.sign(own), False
            masses[rows] = truncated(own)
        return masses, reached

    def _rows_of_each_component(self) -> Iterator[Array]:
        return (self.components == component for component in np.unique(self.components))


def magnitudes_of(batch: Batch) -> Array:
    """|f| for the first target, as a share of the largest, so that its units do not matter."""
    magnitudes = np.abs(batch.weigh(batch.values)[:, 0])
    return np.asarray(magnitudes / (magnitudes.max() or 1))
