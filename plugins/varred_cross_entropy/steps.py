"""The steps that events and peaks have in common, from the first level to the rows' shares."""

from dataclasses import replace

import numpy as np

from varred_core import Array, Mixture, NotApplicable, Pilot
from varred_cross_entropy import fitting, search
from varred_cross_entropy.levels import Level

MOST_LEVELS = 24  # each lowers the chance about sevenfold, so these reach 1e-20
RESERVE = 4  # levels' worth of the budget, kept for the steps that follow
WIDENING = 1.3  # of a level's variances, which would otherwise collapse short of the goal
REFIT_SHARE = 0.5  # of the budget that is left; the rest decides the shares

_WIDEST_FIRST_LEVEL = 2.5  # its weights would be of no use past this, even in one dimension
_FINAL_LEVELS, _ROWS_PER_COMPONENT = 2, 100  # the least rows for the refit, and for the shares
_IDLE = 0.01  # of an even share: a component with less is not worth its arithmetic
_FEWEST_HITS = 4  # fewer rows in the event give no spread
_LOST, _HEAVY = 7.0, 5.0
"""A long run may never visit a point if both these logs are passed: of how much less densely it is
covered than by a component of its own, and of its weight over the event's chance."""
_RESTORED_SHARE = 1 / 64  # a region that the last fit lost has about this much of the mass at most


def first_level(pilot: Pilot, rows: int, width: float | None = None) -> Level:
    """Half the rows are plain. The rest are wider, as far as their weights stay of use."""
    dimension = pilot.integrand.dimension
    widths = np.array([1, width or min(1 + 2 / np.sqrt(dimension), _WIDEST_FIRST_LEVEL)])
    return Level.sample(pilot, Mixture.round(np.zeros((2, dimension)), widths), rows)


def final_rows(pilot: Pilot, rows: int, mixture: Mixture, share_of_budget: float) -> int:
    wanted = max(_FINAL_LEVELS * rows, _ROWS_PER_COMPONENT * len(mixture))
    return min(wanted, int(share_of_budget * pilot.budget))


def final_level(pilot: Pilot, rows: int, mixture: Mixture, share_of_budget: float) -> Level:
    level = Level.sample(pilot, mixture, final_rows(pilot, rows, mixture, share_of_budget))
    if np.count_nonzero(level.masses) < _FEWEST_HITS:
        raise NotApplicable("its pilots did not reach the event")
    return level


def work(pilot: Pilot, level: Level, mixture: Mixture) -> float:
    """In proportion to the time that a run under it would take."""
    law, squared = mixture.defended(), level.masses * level.magnitudes
    squares = squared[squared > 0] @ np.exp(law.log_weights(level.z[squared > 0]))
    return float(squares * (law.tilt(pilot.integrand).cost + pilot.integrand.inversion_cost))


def finished(pilot: Pilot, rows: int, fit: Mixture, regions: Mixture) -> Mixture:
    """Give the components the shares of least variance, and lose none of the regions found.

    A region with 1% of the mass hardly shows in these fits, yet decides the third digit.
    """
    matters = search.is_nonzero(pilot, regions.means)
    level = final_level(pilot, rows, fit, share_of_budget=1.0)
    shares = fitting.least_variance_shares(fit, level.z, level.masses * level.magnitudes)
    fit = replace(fit, shares=shares)[shares > _IDLE / len(fit)]
    is_heavy = fit.log_weights(regions.means) > level.log_chance + _HEAVY
    lost = regions[matters & is_heavy & (_shortfalls(fit, regions) > _LOST)]
    return fit.mixed_with(lost.evenly_shared(), _RESTORED_SHARE) if len(lost) else fit


def joined(first: Mixture, second: Mixture) -> Mixture:
    """The components of both, in equal shares."""
    return first.mixed_with(second, 1 / 2).evenly_shared()


def _shortfalls(mixture: Mixture, regions: Mixture) -> Array:
    """At each region's centre, the log of its own component's density over the mixture's."""
    own = (regions.means**2).sum(axis=1) / 2 - np.log(regions.spreads).sum(axis=1)
    return np.asarray(own + mixture.log_weights(regions.means))
