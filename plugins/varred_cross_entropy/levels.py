"""Climb from the original law to the event or the peak, a level at a time."""

from dataclasses import dataclass, replace

import numpy as np

from varred_core import Array, Batch, NotApplicable, OverBudget, Pilot, Points
from varred_cross_entropy.fitting import MOST_COMPONENTS, cluster, effective_size, fitted
from varred_cross_entropy.mixture import Mixture

_ELITE = 0.15
_MOST_LEVELS = 24
_REACH = 8.0  # normal scores this far out have a chance of 1e-15


@dataclass(frozen=True)
class Level:
    z: Array
    components: Array
    weights: Array  # the standard density over the proposal's, up to a factor
    heights: Array  # what the climb raises: the margin of the event, or |f|
    sizes: Array  # |f|


class Climb:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self.dimension = pilot, pilot.integrand.dimension
        batch = pilot.sample(256)[1] if pilot.reformulated else pilot.survey
        self.is_event = batch.margin is not None
        sizes = np.abs(batch.weigh(batch.values)[:, 0])
        if not (self.is_event or sizes.any()):
            raise NotApplicable("the pilot saw only zeros; above= or below= would show it the way")
        if not pilot.forced and effective_size(sizes) > len(sizes) / 2:
            raise NotApplicable("the target is neither a rare event nor a peak")
        self.rows = min(400 + 24 * self.dimension, pilot.budget // 7)
        if self.rows < 60 + 2 * self.dimension:
            raise OverBudget("learning a proposal needs more evaluations than the run can spare")

    def proposal(self) -> Mixture:
        # In few dimensions a wide first look reaches every region; in many it reaches none.
        mixture = Mixture.centred(self.dimension, 1.0, 1 + min(1.5, 2 / np.sqrt(self.dimension)))
        centres, arrived = None, False
        for _ in range(_MOST_LEVELS):
            if arrived or self.pilot.budget < 2 * self.rows:
                break
            level = self._sample(mixture, self.rows)
            masses, arrived = self._elite(level)
            mixture = self._fit(level, masses, centres, widening=1.3)
            mixture = replace(mixture, shares=np.full(len(mixture.shares), 1 / len(mixture.shares)))
            centres = mixture.means
        return self._polish(self._scouted(mixture) if self.is_event else mixture)

    def _sample(self, mixture: Mixture, rows: int) -> Level:
        components = mixture.pick((np.arange(rows) + 0.5) / rows)
        z = mixture.draw(components, self.pilot.rng.standard_normal((rows, self.dimension)))
        batch = self.pilot.evaluate(Points(normals=z))
        log_weights, sizes = mixture.log_weights(z), np.abs(batch.weigh(batch.values)[:, 0])
        heights = sizes if batch.margin is None else batch.margin
        return Level(
            z,
            components,
            np.exp(log_weights - log_weights.max()),
            heights,
            sizes / (sizes.max() or 1),
        )

    def _elite(self, level: Level) -> tuple[Array, bool]:
        """The rows to fit next, as masses, and whether every component has arrived.

        Each component climbs its own hill, so that a region is not lost for being slow to rise.
        """
        masses, pending = np.zeros(len(level.z)), []
        for component in np.unique(level.components):
            rows = level.components == component
            weights, heights = level.weights[rows], level.heights[rows]
            mass = weights * level.sizes[rows]
            there = (
                (heights > 0).mean() >= _ELITE
                if self.is_event
                else effective_size(mass) >= _ELITE * len(mass)
            )
            if not there:
                cut = np.quantile(heights, 1 - _ELITE, method="lower")
                mass = weights * (heights > cut if (heights > cut).any() else heights >= cut)
                pending.append(mass.sum())
            masses[rows] = _tamed(mass)
        # A hill whose foot is already less likely than the event found elsewhere can be left.
        found = (
            (level.weights * level.sizes).sum()
            if self.is_event and len(pending) <= component
            else 0.0
        )
        return masses, all(each < 0.01 * found for each in pending)

    def _fit(self, level: Level, masses: Array, centres: Array | None, widening: float) -> Mixture:
        kept = masses > 1e-6 * masses.max()
        z, masses = level.z[kept], masses[kept]
        if centres is None:
            centres = (masses @ z / masses.sum())[None]
        nearest = ((centres**2).sum(axis=1)[:, None] / 2 - centres @ z.T).argmin(axis=0)
        scatter = np.sqrt(np.average(((z - centres[nearest]) ** 2).mean(axis=1), weights=masses))
        spread = (
            max(scatter, 1.0)
            if self.is_event and self.dimension > 3
            else np.clip(scatter, 1e-6, 1.0)
        )
        members = cluster(z, masses, centres, spread)
        return fitted(
            z,
            members * masses + 1e-300,
            narrowest=0.9 if self.is_event else 1e-6,
            widening=widening,
        )

    def _scouted(self, mixture: Mixture) -> Mixture:
        """Add the regions that lie straight along an axis, or opposite a known region.

        With heavy-tailed inputs, any one input can cause the event alone, and no climb finds all.
        """
        known = mixture.means / np.linalg.norm(mixture.means, axis=1, keepdims=True).clip(1e-9)
        rays = np.vstack([np.eye(self.dimension), -np.eye(self.dimension), -known])
        reach = min(np.linalg.norm(mixture.means, axis=1).min() + 2, _REACH + 1)
        if self.pilot.budget < 2 * self.rows + 2 * len(rays):
            return mixture
        rays = rays[self._happens(self.pilot.evaluate(Points(normals=reach * rays)))]
        if not len(rays) or self.pilot.budget < self.rows + 5 * len(rays):
            return mixture
        near, far = np.zeros(len(rays)), np.full(len(rays), reach)
        for _ in range(5):
            middle = (near + far) / 2
            happens = self._happens(self.pilot.evaluate(Points(normals=middle[:, None] * rays)))
            near, far = np.where(happens, near, middle), np.where(happens, middle, far)
        found = (far[:, None] * rays)[far.argsort()]
        distances = np.linalg.norm(found[:, None] - mixture.means, axis=2).min(axis=1)
        found = found[distances > 1.5][: max(MOST_COMPONENTS - len(mixture.shares), 0)]
        means = np.vstack([mixture.means, found])
        spreads = np.vstack([mixture.spreads, np.ones_like(found)])
        return Mixture(np.full(len(means), 1 / len(means)), means, spreads)

    def _polish(self, mixture: Mixture) -> Mixture:
        """Fit to the ideal proposal itself, and give each region its share."""
        wanted = max(2 * self.rows, 100 * len(mixture.shares))
        level = self._sample(mixture, min(wanted, self.pilot.budget))
        masses = level.weights * level.sizes
        if np.count_nonzero(masses) < 4:
            raise NotApplicable("its pilots did not reach the event")
        fit = self._fit(
            level, _tamed(masses, 4.0), mixture.means, widening=1.0 if self.is_event else 1.15
        )
        shares = fit.shares**0.8 / (fit.shares**0.8).sum()  # small regions are the least well known
        fit = replace(fit, shares=shares, aligned=self.is_event or self.dimension > 12)
        # A narrow component's tails are too thin for a peak that is skewed, or has a long foot.
        return fit.with_wider_twins() if fit.spreads.min() < 0.7 else fit

    @staticmethod
    def _happens(batch: Batch) -> Array:
        return np.asarray(batch.values[:, 0] != 0)


def _tamed(masses: Array, leeway: float = 1.0) -> Array:
    """Masses that sum to 1, capped so that no few rows decide the fit (Ionides 2008)."""
    positive = masses[masses > 0]
    if not len(positive):
        return masses
    capped = np.minimum(masses, leeway * positive.mean() * np.sqrt(len(positive)) / 2)
    return np.asarray(capped / capped.sum())
