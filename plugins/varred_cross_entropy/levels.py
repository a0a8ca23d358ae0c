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
            own = masses[rows]
            if np.count_nonzero(own) < ELITE_SHARE * len(own):
                is_elite = _are_highest(self.performance[rows])
                own, reached = is_elite * (self.weights[rows] if weighted else 1.0), False
            masses[rows] = truncated(own)
        return masses, reached

    def elite_of_peaks(self) -> tuple[Array, bool]:
        """The same, by |f| p. A component whose mass lies in its outskirts is left to widen."""
        masses, reached = self.masses, True
        heights = np.log(self.magnitudes) - (self.z**2).sum(axis=1) / 2
        for rows in self._rows_of_each_component():
            own = masses[rows]
            if effective_size(own) < ELITE_SHARE * len(own):
                is_elite, reached = _are_highest(heights[rows]), False
                own = is_elite * self.weights[rows] if own @ is_elite >= own.sum() / 2 else own
            masses[rows] = truncated(own)
        return masses, reached

    def _rows_of_each_component(self) -> Iterator[Array]:
        return (self.components == component for component in np.unique(self.components))


def _are_highest(values: Array) -> Array:
    threshold = np.quantile(values, 1 - ELITE_SHARE, method="lower")
    return np.asarray((values > threshold) | (values == values.max()))


def magnitudes_of(batch: Batch) -> Array:
    """|f| for the first target, as a share of the largest, so that its units do not matter."""
    magnitudes = np.abs(batch.weigh(batch.values)[:, 0])
    return np.asarray(magnitudes / (magnitudes.max() or 1))
