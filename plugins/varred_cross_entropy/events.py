"""A proposal for an event: climb to its regions, scout for others, and refit."""

import numpy as np

from varred_core import Mixture, Pilot
from varred_cross_entropy import fitting, search, steps
from varred_cross_entropy.levels import Level

_WIDTH_WITHOUT_MARGIN = 2.2  # a first level must then hit the event by itself
_LEAST_PROGRESS = 0.25  # of the performance's spread: a level that gains less has stalled
_NARROWEST, _NARROWEST_IF_STALLED = 0.9, 0.5
"""Components stay nearly as wide as the original law, or the weights' variance would be infinite.
One that has stalled is in a corner or a wedge, which needs a narrower one."""
_HULL_SHARE, _HULL_WIDENING = 0.2, 1.2  # for one component that spans the others
_ROWS_PER_MEAN = 8  # a refit with fewer rows for each coordinate adds more noise than it removes
_REFIT_GAIN = 1.5  # about what a refit of all the regions would save, as a factor of the work


def event_proposal(pilot: Pilot, rows: int, *, has_margin: bool) -> Mixture:
    first = steps.first_level(pilot, rows, None if has_margin else _WIDTH_WITHOUT_MARGIN)
    masses, reached = first.elite()
    centre = np.average(first.z, axis=0, weights=masses)[None]
    start = fitting.fit_event(first.z, masses, centre, _NARROWEST, steps.WIDENING)
    climbed, narrowest = (start, _NARROWEST) if reached else _climbed(pilot, start, rows)
    found, strays = search.scouted(pilot, first, climbed.means)
    if len(strays):
        climbed = steps.joined(climbed, _climbed(pilot, Mixture.round(strays), rows)[0])
    regions = steps.joined(climbed, Mixture.round(found))
    most_means = steps.final_rows(pilot, rows, regions, steps.REFIT_SHARE) / _ROWS_PER_MEAN
    fit = regions
    if climbed.means.size <= most_means:
        level = steps.final_level(pilot, rows, regions, steps.REFIT_SHARE)
        # One curved region has a design point on every ray, and yet a few components cover it.
        compact = _refitted(level, climbed, narrowest)
        if _REFIT_GAIN * steps.work(pilot, level, compact) < steps.work(pilot, level, regions):
            fit = compact
        elif regions.means.size <= most_means:
            fit = _refitted(level, regions, narrowest)
    return steps.finished(pilot, rows, fit, regions)


def _climbed(pilot: Pilot, mixture: Mixture, rows: int) -> tuple[Mixture, float]:
    """A component in each region that the levels reach, and the least spread that they may have."""
    narrowest, reached = _NARROWEST, False
    medians: list[float] = []
    while not reached and len(medians) < steps.MOST_LEVELS and pilot.budget >= steps.RESERVE * rows:
        level = Level.sample(pilot, mixture.evenly_shared(), rows)
        medians.append(float(np.median(level.performance)))
        least_gain = _LEAST_PROGRESS * search.spread_of(level.performance)
        if len(medians) > 2 and medians[-1] - medians[-2] < least_gain:
            if narrowest == _NARROWEST_IF_STALLED and medians[-1] <= medians[-3]:
                break
            narrowest = _NARROWEST_IF_STALLED
        # In a stall the weights pull back as fast as the elite pulls ahead, so they are left out.
        masses, reached = level.elite(weighted=narrowest == _NARROWEST)
        mixture = fitting.fit_event(level.z, masses, mixture.means, narrowest, steps.WIDENING)
    return mixture, narrowest


def _refitted(level: Level, regions: Mixture, narrowest: float) -> Mixture:
    masses = fitting.truncated(level.masses)
    fit = fitting.fit_event(level.z, masses, regions.means, narrowest, widening=1.0)
    if len(fit) == 1:
        return fit
    hull = fitting.fit_diagonal(level.z, masses[None], _NARROWEST, _HULL_WIDENING)
    return fit.mixed_with(hull, _HULL_SHARE)  # a region that is not round looks like several
