"""The method's steps, for an event and for a peak: find the regions, refit, and share the rows."""

from dataclasses import replace

import numpy as np

from varred_core import Array, Mixture, NotApplicable, Pilot
from varred_cross_entropy import fitting, search
from varred_cross_entropy.levels import Level

_MOST_LEVELS = 24  # each lowers the chance about sevenfold, so these reach 1e-20
_RESERVE = 4  # levels' worth of the budget, kept for the steps that follow
_WIDENING = 1.3  # of a level's variances, which would otherwise collapse short of the goal
_PEAK_WIDENING = 1.6
"""Of a peak's last variances. Weights that grow in its foot would cost a design its rate."""
_DESIGN_GAIN = 1.2  # from fewer components, which independent rows do not show
_WIDEST_FIRST_LEVEL = 2.5  # its weights would be of no use past this, even in one dimension
_WIDTH_WITHOUT_MARGIN = 2.2  # a first level must then hit the event by itself
_LEAST_PROGRESS = 0.25  # of the performance's spread: a level that gains less has stalled
# An event's components stay nearly as wide as the original law, or the weights' variance would be
# infinite. One that has stalled is a corner or a wedge, and needs a narrower one.
_NARROWEST, _NARROWEST_IF_STALLED = 0.9, 0.5
_HULL_SHARE, _HULL_WIDENING = 0.2, 1.2  # for one component that spans an event's others
_ROWS_PER_MEAN = 8  # a refit with fewer rows for each coordinate adds more noise than it removes
_REFIT_GAIN = 1.5  # about what a refit of all the regions would save, as a factor of the work
_REFIT_SHARE = 0.5  # of the budget that is left; the rest decides the shares
_FINAL_LEVELS, _ROWS_PER_COMPONENT = 2, 100  # the least rows for each of those two steps
_IDLE = 0.01  # of an even share: a component with less is not worth its arithmetic
_FEWEST_HITS = 4  # fewer rows in the event give no spread
# The log of how much less densely than a component of its own a mixture covers a point, past which
# a long run may never visit it.
_LOST = 7.0
# The log of a weight over the event's chance: below this, a run visits a point often enough.
_HEAVY = 5.0
_RESTORED_SHARE = 1 / 64  # a region that the last fit lost has about this much of the mass at most


def event_proposal(pilot: Pilot, rows: int, *, has_margin: bool) -> Mixture:
    first = _first_level(pilot, rows, None if has_margin else _WIDTH_WITHOUT_MARGIN)
    climbed, narrowest = _climbed(pilot, first)
    regions = _joined(climbed, Mixture.round(search.design_points(pilot, first, climbed.means)))
    most_means = _final_rows(pilot, rows, regions, _REFIT_SHARE) / _ROWS_PER_MEAN
    fit = regions
    if climbed.means.size <= most_means:
        level = _final_level(pilot, rows, regions, _REFIT_SHARE)
        # One curved region has a design point on every ray, and yet a few components cover it.
        compact = _refitted(level, climbed, narrowest)
        if _REFIT_GAIN * _work(pilot, level, compact) < _work(pilot, level, regions):
            fit = compact
        elif regions.means.size <= most_means:
            fit = _refitted(level, regions, narrowest)
    return _finished(pilot, rows, fit, regions)


def _work(pilot: Pilot, level: Level, mixture: Mixture) -> float:
    """In proportion to the time that a run under it would take."""
    law = mixture.defended()
    squares = level.masses * level.magnitudes @ np.exp(law.log_weights(level.z))
    return float(squares * (law.tilt(pilot.integrand).cost + pilot.integrand.inversion_cost))


def _refitted(level: Level, regions: Mixture, narrowest: float) -> Mixture:
    masses = fitting.truncated(level.masses)
    fit = fitting.fit_event(level.z, masses, regions.means, narrowest, widening=1.0)
    if len(fit) == 1:
        return fit
    hull = fitting.fit_diagonal(level.z, masses[None], _NARROWEST, _HULL_WIDENING)
    return fit.mixed_with(hull, _HULL_SHARE)  # a region that is not round looks like several


def peak_proposal(pilot: Pilot, rows: int) -> Mixture:
    first = _first_level(pilot, rows)
    masses, reached = first.elite(is_event=False)
    peaks = fitting.fit_peaks(first.z, masses[None], _WIDENING)
    if peaks.dimension <= fitting.FEW_DIMENSIONS:
        peaks, reached = _joined(peaks, search.local_maxima(first)), False
    for _ in range(_MOST_LEVELS):
        if reached or pilot.budget < _RESERVE * rows:
            break
        level = Level.sample(pilot, peaks.evenly_shared(), rows)
        masses, reached = level.elite(is_event=False)
        peaks = fitting.fit_peaks(level.z, level.mixture.memberships(level.z) * masses, _WIDENING)
    level = _final_level(pilot, rows, peaks.evenly_shared(), _REFIT_SHARE)
    masses = fitting.truncated(level.masses)
    parts = level.mixture.memberships(level.z) * masses
    fit = fitting.fit_peaks(level.z, parts, _PEAK_WIDENING)
    # Several components tend to climb each peak, and a design serves a few better than many.
    few = fitting.fit_peaks(level.z, fitting.merged(fit.memberships(level.z), masses), 1.0)
    few = fitting.fit_peaks(level.z, few.memberships(level.z) * masses, _PEAK_WIDENING)
    is_as_good = _work(pilot, level, few) < _DESIGN_GAIN * _work(pilot, level, fit)
    return _finished(pilot, rows, few if is_as_good else fit, peaks)


def _first_level(pilot: Pilot, rows: int, width: float | None = None) -> Level:
    """Half the rows are plain. The rest are wider, as far as their weights stay of use."""
    dimension = pilot.integrand.dimension
    widths = np.array([1, width or min(1 + 2 / np.sqrt(dimension), _WIDEST_FIRST_LEVEL)])
    return Level.sample(pilot, Mixture.round(np.zeros((2, dimension)), widths), rows)


def _climbed(pilot: Pilot, first: Level) -> tuple[Mixture, float]:
    """A component in each region that the levels reach, and the least spread that they may have."""
    rows, narrowest = len(first.z), _NARROWEST
    masses, reached = first.elite(is_event=True)
    centre = np.average(first.z, axis=0, weights=masses)[None]
    mixture = fitting.fit_event(first.z, masses, centre, narrowest, _WIDENING)
    medians: list[float] = []
    while not reached and len(medians) < _MOST_LEVELS and pilot.budget >= _RESERVE * rows:
        level = Level.sample(pilot, mixture.evenly_shared(), rows)
        medians.append(float(np.median(level.performance)))
        least_gain = _LEAST_PROGRESS * search.spread_of(level.performance)
        if len(medians) > 2 and medians[-1] - medians[-2] < least_gain:
            if narrowest == _NARROWEST_IF_STALLED and medians[-1] <= medians[-3]:
                break
            narrowest = _NARROWEST_IF_STALLED
        # In a stall the weights pull back as fast as the elite pulls ahead, so they are left out.
        masses, reached = level.elite(is_event=True, weighted=narrowest == _NARROWEST)
        mixture = fitting.fit_event(level.z, masses, mixture.means, narrowest, _WIDENING)
    return mixture, narrowest


def _finished(pilot: Pilot, rows: int, fit: Mixture, regions: Mixture) -> Mixture:
    """Give the components the shares of least variance, and lose none of the regions found.

    A region with 1% of the mass hardly shows in these fits, yet decides the third digit.
    """
    matters = search.is_nonzero(pilot, regions.means)
    level = _final_level(pilot, rows, fit, share_of_budget=1.0)
    shares = fitting.least_variance_shares(fit, level.z, level.masses * level.magnitudes)
    fit = replace(fit, shares=shares)[shares > _IDLE / len(fit)]
    is_heavy = fit.log_weights(regions.means) > level.log_chance + _HEAVY
    lost = regions[matters & is_heavy & (_shortfalls(fit, regions) > _LOST)]
    return fit.mixed_with(lost.evenly_shared(), _RESTORED_SHARE) if len(lost) else fit


def _final_rows(pilot: Pilot, rows: int, mixture: Mixture, share_of_budget: float) -> int:
    wanted = max(_FINAL_LEVELS * rows, _ROWS_PER_COMPONENT * len(mixture))
    return min(wanted, int(share_of_budget * pilot.budget))


def _final_level(pilot: Pilot, rows: int, mixture: Mixture, share_of_budget: float) -> Level:
    level = Level.sample(pilot, mixture, _final_rows(pilot, rows, mixture, share_of_budget))
    if np.count_nonzero(level.masses) < _FEWEST_HITS:
        raise NotApplicable("its pilots did not reach the event")
    return level


def _joined(first: Mixture, second: Mixture) -> Mixture:
    """The components of both, in equal shares."""
    return first.mixed_with(second, 1 / 2).evenly_shared()


def _shortfalls(mixture: Mixture, regions: Mixture) -> Array:
    """At each region's centre, the log of its own component's density over the mixture's."""
    own = (regions.means**2).sum(axis=1) / 2 - np.log(regions.spreads).sum(axis=1)
    return np.asarray(own + mixture.log_weights(regions.means))
