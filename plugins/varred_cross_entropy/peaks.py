"""A proposal for peaks: components start from all the rows, their maxima and the summits."""

from varred_core import Array, Mixture, Pilot
from varred_cross_entropy import fitting, search, steps
from varred_cross_entropy.levels import Level
from varred_cross_entropy.summits import summits

_LAST_WIDENING = 1.6  # of the variances: weights that grow in a peak's foot cost a design its rate
_DESIGN_GAIN = 1.2  # from fewer components, which independent rows do not show


def peak_proposal(pilot: Pilot, rows: int) -> tuple[Mixture, bool]:
    """The proposal, and whether the budget had room to search for every summit."""
    first = steps.first_level(pilot, rows)
    masses, reached = first.elite_of_peaks()
    peaks = fitting.fit_peaks(first.z, masses[None], steps.WIDENING)
    # The maxima cost no evaluation, and dot a ridge or a lopsided peak as well as its summit.
    tops = summits(pilot, first.mixture)
    seeds = search.local_maxima(first).mixed_with(tops, 1 / 2)
    if len(seeds):
        peaks, reached = steps.joined(peaks, seeds), False
        rows = max(rows, steps.final_rows(pilot, 0, peaks, share_of_budget=1 / (2 * steps.RESERVE)))
    for _ in range(steps.MOST_LEVELS):
        if reached or pilot.budget < steps.RESERVE * rows:
            break
        level = Level.sample(pilot, peaks.evenly_shared(), rows)
        masses, reached = level.elite_of_peaks()
        peaks = _refitted(level.mixture, level, masses, steps.WIDENING)
    level = steps.final_level(pilot, rows, peaks.evenly_shared(), steps.REFIT_SHARE)
    return steps.finished(pilot, rows, _last_fit(pilot, level), peaks), len(tops) > 0


def _last_fit(pilot: Pilot, level: Level) -> Mixture:
    """For a long run it is widened, and the components on one peak merged if its shape allows."""
    masses = fitting.truncated(level.masses)
    if pilot.rationed:
        return _refitted(level.mixture, level, masses, widening=1.0)
    every = _refitted(level.mixture, level, masses, _LAST_WIDENING)
    few = fitting.fit_peaks(level.z, fitting.merged(every.memberships(level.z), masses), 1.0)
    few = _refitted(few, level, masses, _LAST_WIDENING)
    bar = _DESIGN_GAIN * steps.work(pilot, level, every)
    return few if steps.work(pilot, level, few) < bar else every


def _refitted(mixture: Mixture, level: Level, masses: Array, widening: float) -> Mixture:
    return fitting.fit_peaks(level.z, mixture.memberships(level.z) * masses, widening)
