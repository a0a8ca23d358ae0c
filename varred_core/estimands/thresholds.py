"""Thresholds around a quantile, evenly spaced in the log odds of the distribution function."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.estimands.atoms import ROUNDING, Atoms

_SURE = 4.5  # standard errors of a pilot's quantile: the truth is beyond once in 150,000 runs
_WIDEST = 7.0  # log odds on each side: a thousandfold error in the tail's chance
_COARSEST = 0.4  # log odds between thresholds, at which a cubic through them is still right
_LEAST_SIDE = 6
_OUTPOSTS = 0.15, 0.5  # in spans of the others
_MOST_WHOLE_NUMBERS = 128
_MOST_ATOMS = 24  # with a threshold on each side: those nearest to the pilot's quantile
_EVEN_THRESHOLDS = 32  # for a discrete output, to pin down an atom that no one foresaw
_JUST_ASIDE = 1e-6  # of the spread: near enough to hold no other atom, yet wide enough for a slope
_NEIGHBOURS = 2  # on each side, that a cubic is drawn through
_TREND = 2.5  # log odds at an end, whose slope is carried on beyond it


@dataclass(frozen=True)
class Thresholds:
    values: Array
    """Ascending."""
    centre: int
    """The one nearest to the quantile."""
    spread: float
    """How far the quantile moves for one unit of log odds."""
    atoms: Atoms
    flanked: Array
    """The atoms that have a threshold on each side, which shows their step."""

    @classmethod
    def of_sample(cls, sample: Array, level: float) -> "Thresholds":
        odds = special.logit(np.arange(1, len(sample) + 1) / (len(sample) + 1))
        reach = min(_SURE / math.sqrt(len(sample) * level * (1 - level)), _WIDEST)
        return cls.around(np.sort(sample), odds, level, reach, Atoms.of(sample))

    @classmethod
    def around(
        cls, values: Array, odds: Array, level: float, reach: float, atoms: Atoms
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
        outposts = np.concatenate([grid[0] - beyond, grid[-1] + beyond])
        low, high = outposts.min(), outposts.max()
        near = atoms.between(low, high)
        flanked = near[np.argsort(np.abs(near - guess))[:_MOST_ATOMS]]
        if atoms.discrete:
            likely = grid[side // 2], grid[-1 - side // 2]
            grid = np.append(grid[:: side // 2], np.linspace(*likely, _EVEN_THRESHOLDS))
        rounding = ROUNDING * np.abs(flanked)
        aside = rounding + _JUST_ASIDE * spread
        grid = np.concatenate([grid, outposts, flanked - aside, flanked + rounding])
        if not atoms.step:  # on a lattice, the slope just above one atom is that below the next
            grid = np.append(grid, flanked + aside)
        if atoms.whole:
            low, high = math.floor(low) - 1, math.ceil(high) + 1
            few = high - low <= _MOST_WHOLE_NUMBERS
            grid = np.arange(low, high + 1.0) if few else np.floor([low, *grid, high])
            spread = max(spread, 1 / reach)
        grid = np.unique(grid)
        centre = int(np.abs(grid - guess - ROUNDING * abs(guess)).argmin())
        return cls(grid, centre, spread, atoms, flanked)

    @property
    def is_stepped(self) -> bool:
        """Whether the distribution function may jump among them. Nothing is then interpolated."""
        return self.atoms.whole or self.atoms.discrete or len(self.flanked) > 0

    @property
    def sliver(self) -> float:
        """Two thresholds no farther apart than this are the sides of one atom."""
        size = float(np.abs(self.flanked).max(initial=0))
        return 2 * (_JUST_ASIDE * self.spread + ROUNDING * size)

    def with_atoms_near(self, first: int, last: int) -> "Thresholds":
        """Less the atoms that no curve through those thresholds and their neighbours meets."""
        low, high = self.values.take([first - _NEIGHBOURS, last + _NEIGHBOURS], mode="clip")
        return replace(self, flanked=self.flanked[(low <= self.flanked) & (self.flanked <= high)])

    def snapped(self, value: float) -> float:
        """The atom that this threshold flanks, or else the threshold itself."""
        near = self.flanked[np.abs(self.flanked - value) <= self.sliver]
        return float(near[0] if len(near) and not self.atoms.whole else value)

    def moved(self, values: Array, chances: Array, level: float, reach: float) -> "Thresholds":
        """New ones, from the distribution function that a run found at some values."""
        seen = (chances > 0) & (chances < 1)
        odds, first = np.unique(
            special.logit(np.maximum.accumulate(chances[seen])), return_index=True
        )
        if len(odds) > 1:
            return self.around(values[seen][first], odds, level, reach, self.atoms)
        # They all missed the distribution, or it lies between two of them.
        beyond = int(np.searchsorted(chances, level))
        span = 3 * np.ptp(values)
        ends = np.array([values[0] - span, *values, values[-1] + span])[beyond : beyond + 2]
        odds = special.logit(level) + np.array([-reach, reach])
        return self.around(ends, odds, level, reach, self.atoms)


def _extended(values: Array, odds: Array, wanted: Array) -> Array:
    """The quantiles at the wanted log odds. Past each end they follow an exponential tail."""
    inner = np.interp([odds[0] + _TREND, odds[-1] - _TREND], odds, values)
    span = min(_TREND, odds[-1] - odds[0]) or 1.0
    below = (inner[0] - values[0]) / span * np.minimum(wanted - odds[0], 0)
    above = (values[-1] - inner[1]) / span * np.maximum(wanted - odds[-1], 0)
    return np.asarray(np.interp(wanted, odds, values) + below + above)
