"""Thresholds around a quantile, evenly spaced in the log odds of the distribution function."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import Array

_SURE = 4.5  # standard errors of a pilot's quantile: the truth is beyond once in 150,000 runs
_WIDEST = 7.0  # log odds on each side: a thousandfold error in the tail's chance
_COARSEST = 0.4  # log odds between thresholds, at which a cubic through them is still right
_LEAST_SIDE = 6
_OUTPOSTS = 0.15, 0.5  # in spans of the others
_MOST_WHOLE_NUMBERS = 128
_TREND = 2.5  # log odds at an end, whose slope is carried on beyond it


@dataclass(frozen=True)
class Thresholds:
    values: Array
    """Ascending."""
    centre: int
    """The one nearest to the quantile."""
    spread: float
    """How far the quantile moves for one unit of log odds."""
    atoms: Array
    """Values that the output took more than once. With any, nothing is interpolated."""
    whole: bool
    """Whether the output takes whole numbers only."""

    @classmethod
    def of_sample(cls, sample: Array, level: float) -> "Thresholds":
        values, counts = np.unique(sample, return_counts=True)
        odds = special.logit(np.arange(1, len(sample) + 1) / (len(sample) + 1))
        reach = min(_SURE / math.sqrt(len(sample) * level * (1 - level)), _WIDEST)
        whole = bool((values % 1 == 0).all() and np.abs(values).max() < 2**40)
        return cls.around(np.sort(sample), odds, level, reach, values[counts > 1], whole=whole)

    @classmethod
    def around(
        cls, values: Array, odds: Array, level: float, reach: float, atoms: Array, *, whole: bool
    ) -> "Thresholds":
        """From points of the distribution function, as ascending values and their log odds."""
        side = max(math.ceil(reach / _COARSEST), _LEAST_SIDE)
        grid = _extended(
            values, odds, special.logit(level) + np.linspace(-reach, reach, 2 * side + 1)
        )
        guess, spread = grid[side], (grid[side + 2] - grid[side - 2]) / (4 * reach / side)
        # A small pilot misjudges its own spread, so a few thresholds lie far beyond the rest.
        spread = float(spread or np.ptp(values) or abs(guess) or 1)
        beyond = (np.ptp(grid) or spread) * np.array(_OUTPOSTS)
        grid = np.concatenate([grid[0] - beyond[::-1], grid, grid[-1] + beyond])
        atoms = atoms[(grid[0] <= atoms) & (atoms <= grid[-1])]
        if whole:
            low, high = math.floor(grid[0]) - 1, math.ceil(grid[-1]) + 1
            few = high - low <= _MOST_WHOLE_NUMBERS
            grid = np.arange(low, high + 1.0) if few else np.round([low, *grid, high])
            spread = max(spread, 1 / reach)
        elif len(atoms):  # a threshold on each side of an atom shows its step
            likely = atoms[np.argsort(np.abs(atoms - guess))[: 2 * side]]
            grid = np.concatenate([grid, likely, np.nextafter(likely, -np.inf)])
        grid = np.unique(grid)
        centre = int(np.abs(grid - guess).argmin())
        return cls(grid, centre, spread, atoms, whole)

    @property
    def is_stepped(self) -> bool:
        return self.whole or len(self.atoms) > 0

    def moved(self, values: Array, chances: Array, level: float, reach: float) -> "Thresholds":
        """New ones, from the distribution function that a run found at some values."""
        seen = (chances > 0) & (chances < 1)
        odds, first = np.unique(
            special.logit(np.maximum.accumulate(chances[seen])), return_index=True
        )
        if len(odds) > 1:
            return self.around(
                values[seen][first], odds, level, reach, self.atoms, whole=self.whole
            )
        # They all missed the distribution, or it lies between two of them.
        beyond = int(np.searchsorted(chances, level))
        span = 3 * np.ptp(values)
        ends = np.array([values[0] - span, *values, values[-1] + span])[beyond : beyond + 2]
        odds = special.logit(level) + np.array([-reach, reach])
        return self.around(ends, odds, level, reach, self.atoms, whole=self.whole)


def _extended(values: Array, odds: Array, wanted: Array) -> Array:
    """The quantiles at the wanted log odds. Past each end they follow an exponential tail."""
    inner = np.interp([odds[0] + _TREND, odds[-1] - _TREND], odds, values)
    span = min(_TREND, odds[-1] - odds[0]) or 1.0
    below = (inner[0] - values[0]) / span * np.minimum(wanted - odds[0], 0)
    above = (values[-1] - inner[1]) / span * np.maximum(wanted - odds[-1], 0)
    return np.asarray(np.interp(wanted, odds, values) + below + above)
