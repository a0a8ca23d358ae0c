"""The values that an output may take with a positive chance, as far as a pilot shows them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import Array

ROUNDING = 1e-12
"""Values this near each other, for their size, are one atom that was summed in two orders."""

_REPEATED_IF_DISCRETE = 1 / 4  # of the distinct values; a cap or a floor on a density repeats one
_OFF_LATTICE = 1e-6  # of a step
_MOST_STEPS = 2**12  # on a finer lattice, no atom has a chance that matters


@dataclass(frozen=True)
class Atoms:
    """A guess at where thresholds will pay. Only `whole` is relied on for an interval."""

    seen: Array
    """Ascending."""
    discrete: bool
    """Whether it seems to take atoms only, those that the pilot missed among them."""
    whole: bool
    """Whether it takes whole numbers only."""

    @classmethod
    def of(cls, sample: Array) -> "Atoms":
        ordered = np.sort(sample)
        is_new = np.diff(ordered, prepend=-np.inf) > ROUNDING * np.abs(ordered)
        values, is_repeated = ordered[is_new], np.bincount(is_new.cumsum())[1:] > 1
        discrete = bool(is_repeated.mean() > _REPEATED_IF_DISCRETE)
        whole = bool((sample % 1 == 0).all() and np.abs(values).max() < 1 / ROUNDING)
        return cls(values if discrete else values[is_repeated], discrete, whole)

    def between(self, low: float, high: float) -> Array:
        """Those seen; and if they lie on a lattice, as a scaled count's do, its other points."""
        found, step = self.seen, self.step
        if step and high - low < _MOST_STEPS * step:
            origin = found[0]
            steps = np.arange(math.floor((low - origin) / step), (high - origin) / step)
            missed = origin + step * np.setdiff1d(steps, np.round((found - origin) / step))
            found = np.union1d(found, [float(f"{point:.14g}") for point in missed])
        return found[(low <= found) & (found <= high)]

    @property
    def step(self) -> float:
        """Of the lattice that they lie on; 0 if there is none."""
        if not self.discrete or len(self.seen) < 2:
            return 0.0
        steps = (self.seen - self.seen[0]) / np.diff(self.seen).min()
        if np.abs(steps - steps.round()).max() > _OFF_LATTICE:
            return 0.0
        return float(np.ptp(self.seen) / steps[-1].round())


def unforeseen_share(values: Array, chances: Array, level: float, blur: int = 0) -> float:
    """How much of a distribution function's rise, where it reaches the level, may be one atom's.

    That is what of its slope in log odds neither neighbouring cell has. The chances at the values
    may be means that spread an atom over `blur` more cells on each side.
    """
    odds, reach = special.logit(np.maximum.accumulate(chances)), blur + 1
    slopes = np.pad(np.nan_to_num(np.diff(odds) / np.diff(values)), reach + 1)
    cell = int(odds.searchsorted(special.logit(level))) + reach
    before, *own, after = slopes[cell - reach : cell + reach + 1]
    return float(1 - max(before, after) / max(own)) if max(own) > max(before, after) else 0.0
