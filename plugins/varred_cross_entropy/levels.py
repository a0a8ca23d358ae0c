"""Climb from the original law to the event or the peak, a level at a time."""

from dataclasses import dataclass, replace

import numpy as np

from varred_core import Array, NotApplicable, OverBudget, Pilot, Points
from varred_cross_entropy import fitting
from varred_cross_entropy.mixture import Mixture
from varred_cross_entropy.scouting import FARTHEST, event_regions, summits

_ELITE = 0.15
_MOST_LEVELS = 24


@dataclass(frozen=True)
class Level:
    mixture: Mixture
    z: Array
    components: Array
    weights: Array  # the standard density over the mixture's, up to a factor
    heights: Array  # what the climb raises: the margin of the event, or |f|
    sizes: Array  # |f|, up to a factor


class Climb:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self.dimension = pilot, pilot.integrand.dimension
        batch = pilot.sample(256)[1] if pilot.reformulated else pilot.survey
        sizes = np.abs(batch.weigh(batch.values)[:, 0])
        if batch.margin is None and not sizes.any():
            raise NotApplicable("the pilot saw only zeros; above= or below= would show it the way")
        if not pilot.forced and fitting.effective_size(sizes) > len(sizes) / 4:
            raise NotApplicable("the target is neither a rare event nor a peak")
        self.rows = min(400 + 24 * self.dimension, pilot.budget // 10)
        if self.rows < 50 + self.dimension:
            raise OverBudget("learning a proposal needs more evaluations than the run can spare")
        self._greedy = False
        # A payoff that is mostly zero is an event too, though it shows no way toward it. A peak
        # whose foot underflows is not, and in few dimensions the fit for peaks serves both.
        paid = sizes[sizes > 0]
        sparse = self.dimension > 4 and 0 < len(paid) < len(sizes) / 2
        self._blind = batch.margin is None and sparse and np.median(paid) > 1e-3 * paid.max()
        self.is_event = batch.margin is not None or self._blind

    def proposal(self) -> Mixture:
        # In few dimensions a wide first look reaches every region; in many its weights are useless.
        width = 2.2 if self._blind else 1 + min(1.5, 2 / np.sqrt(self.dimension))
        wide = Mixture.at(np.zeros((2, self.dimension)), np.array([1, width]))
        first = self._sample(wide, self.rows)
        masses, arrived = self._elite(first)
        if self.is_event:
            mixture = self._fit(first, masses, np.average(first.z, 0, masses)[None])
            if self._blind and not arrived and first.sizes.any():  # too few hits to weigh
                hits = first.z[first.sizes > 0].mean(axis=0, keepdims=True)
                mixture = Mixture.at(hits, np.ones(1))
            return self._polished(self._event_regions(mixture, first, arrived=arrived))
        mixture = fitting.fitted(first.z, masses[None], narrowest=1e-6, widening=1.3)
        if self.dimension <= fitting.FEW_DIMENSIONS:
            tops, gaps = summits(first.z, first.heights)
            mixture = mixture.joined(tops, gaps / np.sqrt(self.dimension))
            arrived = False
        return self._polished(self._climbed(mixture, arrived=arrived)[0])

    def _climbed(self, mixture: Mixture, *, arrived: bool) -> tuple[Mixture, bool]:
        heights: list[float] = []
        while not arrived and len(heights) < _MOST_LEVELS and self.pilot.budget >= 4 * self.rows:
            level = self._sample(mixture.evenly_shared(), self.rows)
            heights.append(float(np.median(level.heights)))
            if (
                self.is_event
                and len(heights) > 2
                and heights[-1] - heights[-2] < 0.25 * level.heights.std()
            ):
                if self._greedy and heights[-1] <= heights[-3]:
                    break
                self._greedy = True  # the weights pull back as fast as the elite pulls ahead
            masses, arrived = self._elite(level)
            mixture = self._fit(level, masses, mixture.means)
        return mixture, arrived

    def _sample(self, mixture: Mixture, rows: int) -> Level:
        components = mixture.pick((np.arange(rows) + 0.5) / rows)
        z = mixture.draw(components, self.pilot.rng.standard_normal((rows, self.dimension)))
        batch = self.pilot.evaluate(Points(normals=z))
        log_weights, sizes = mixture.log_weights(z), np.abs(batch.weigh(batch.values)[:, 0])
        heights = sizes if batch.margin is None else batch.margin
        weights = np.exp(log_weights - log_weights.max())
        return Level(mixture, z, components, weights, heights, sizes / (sizes.max() or 1))

    def _elite(self, level: Level) -> tuple[Array, bool]:
        """The rows to fit next, as masses, and whether every component has arrived.

        Each component climbs its own hill, so that a region is not lost for being slow to rise.
        """
        masses, pending, found = np.zeros(len(level.z)), [], 0.0
        for component in np.unique(level.components):
            rows = level.components == component
            weights, heights = level.weights[rows], level.heights[rows]
            mass = weights * level.sizes[rows]
            carrying = np.count_nonzero(mass) if self.is_event else fitting.effective_size(mass)
            if carrying >= _ELITE * len(mass):
                found += mass.sum()
            else:
                cut = np.quantile(heights, 1 - _ELITE, method="lower")
                elite = heights > cut if (heights > cut).any() else heights >= cut
                pending.append(weights @ elite if self.is_event else np.inf)
                mass = 1.0 * elite if self._greedy else weights * elite
            masses[rows] = fitting.tamed(mass)
        # A hill whose foot is already far less likely than the event elsewhere can be left.
        return masses, all(each < 0.01 * found for each in pending)

    def _fit(self, level: Level, masses: Array, centres: Array, widening: float = 1.3) -> Mixture:
        kept = masses > 1e-6 * masses.max()
        z, masses = level.z[kept], masses[kept]
        if self.is_event:
            members, narrowest = fitting.cluster(z, masses, centres), 0.5 if self._greedy else 0.9
        else:
            members, narrowest = level.mixture.memberships(z), 1e-6
        return fitting.fitted(z, members * masses, narrowest=narrowest, widening=widening)

    def _event_regions(self, mixture: Mixture, first: Level, *, arrived: bool) -> Mixture:
        """Scouts find flat regions cheaply. Curved ones take a climb, and so many rows."""
        if (
            self.rows < 15 * self.dimension
            and not arrived
            and len(found := self._scouted(mixture, first))
        ):
            return Mixture.at(found, np.ones(len(found)))
        mixture, arrived = self._climbed(mixture, arrived=arrived)
        found = self._scouted(mixture, first)
        if arrived:  # leave out what the climb's own components reach
            found = found[(found**2).sum(axis=1) / 2 + mixture.log_weights(found) > 2]
        return mixture.joined(found, np.ones(len(found)))

    def _scouted(self, mixture: Mixture, first: Level) -> Array:
        margins = first.heights[first.components == 0]
        as_if_linear = -margins.mean() / margins.std() if margins.std() > 0 else FARTHEST
        reach = min(
            np.hypot(max(as_if_linear, *np.linalg.norm(mixture.means, axis=1)), 4), FARTHEST
        )
        starts = first.z[np.argsort(-first.heights)[: 0 if self._blind else len(first.z) // 2 : 2]]
        found = event_regions(self.pilot, mixture.means, starts, reach, 2 * self.pilot.budget // 3)
        # A region a thousand times less likely than the nearest is not worth a component.
        squares = (found**2).sum(axis=1)
        return np.asarray(found[squares < squares.min(initial=np.inf) + 14])

    def _polished(self, mixture: Mixture) -> Mixture:
        """Refit to the ideal proposal; then share the rows between the fit and its hedges."""
        fit = mixture.evenly_shared()
        rows_each = min(self.pilot.budget // 2, max(2 * self.rows, 100 * len(fit.shares))) / len(
            fit.shares
        )
        if rows_each >= 8 * self.dimension or not self.is_event:
            level = self._final_sample(fit, self.pilot.budget // 2)
            masses = fitting.tamed(level.weights * level.sizes, leeway=4)
            fit = self._fit(level, masses, mixture.means, widening=1.0 if self.is_event else 1.15)
            if (
                len(fit.shares) > 1 and self.is_event
            ):  # a region that is not round looks like several
                whole = fitting.fitted(level.z, masses[None], narrowest=0.9, widening=1.2)
                fit = fit.mixed_with(whole, 0.2)
        if len(fit.shares) <= 8:
            fit = fit.with_wider_twins()
        level = self._final_sample(fit, self.pilot.budget)
        shares = fitting.least_variance_shares(fit, level.z, level.weights * level.sizes**2)
        aligned = self.is_event or self.dimension > fitting.FEW_DIMENSIONS
        return replace(fit, shares=shares, aligned=aligned).pruned()

    def _final_sample(self, mixture: Mixture, most: int) -> Level:
        level = self._sample(mixture, min(max(2 * self.rows, 100 * len(mixture.shares)), most))
        if np.count_nonzero(level.weights * level.sizes) < 4:
            raise NotApplicable("its pilots did not reach the event")
        return level
