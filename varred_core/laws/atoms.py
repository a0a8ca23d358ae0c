"""Quantiles of a discrete law from its masses alone. SciPy sums them anew for every value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array

_REACHES = 8 ** np.arange(2, 7)  # how many whole numbers on each side of the centre are listed
_NEGLIGIBLE = 1e-40
_TOTAL_ERROR = 1e-6  # masses made of huge gamma functions are no more accurate than this
_GROWTH = 2.0**-12  # of a far cell's width, relative to its distance from the centre
_HEAVIEST_CELL = 2.0**-9  # more than a smooth law puts in one: a narrow peak, far from the centre
_LARGEST = 2.0**53  # doubles tell whole numbers apart up to here


@dataclass(frozen=True)
class Atoms:
    """Cells in order. Each is one atom, or far in a tail a run of whole numbers of equal mass."""

    firsts: Array
    counts: Array
    masses: Array

    @classmethod
    def listed(cls, values: Array, masses: Array) -> "Atoms":
        return cls(np.asarray(values, float), np.ones(len(values)), masses / masses.sum())

    @classmethod
    def summed(
        cls, pmf: Callable[[Array], Array], support: tuple[float, float], centre: float
    ) -> "Atoms | None":
        """A law on the whole numbers. None if its masses cannot be made to add up to one."""

        def mass(k: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.nan_to_num(pmf(k), posinf=0.0)

        low, high = max(support[0], -_LARGEST), min(support[1], _LARGEST)
        for reach in _REACHES:
            values = np.arange(max(low, centre - reach), min(high, centre + reach) + 1, dtype=float)
            masses = mass(values)
            cut = np.array([values[0] > low, values[-1] < high])
            if abs(masses.sum() - 1) < _TOTAL_ERROR and masses[[0, -1]] @ cut < _NEGLIGIBLE:
                return cls.listed(values, masses)
        distances = np.floor(np.exp(np.arange(np.log(reach), np.log(_LARGEST), _GROWTH)))
        edges = np.r_[low, centre - distances, values, centre + distances + 1, high + 1]
        edges = np.unique(edges.clip(low, high + 1))
        firsts, counts = edges[:-1], np.diff(edges)
        middles = firsts + (counts - 1) / 2
        masses = counts * (mass(np.floor(middles)) + mass(np.ceil(middles))) / 2
        smooth = masses[counts > 1].max(initial=0) < _HEAVIEST_CELL
        if not smooth or abs(masses.sum() - 1) > _TOTAL_ERROR:
            return None
        return cls(firsts, counts, masses / masses.sum())

    def call(self, function: str, x: Array) -> Array:
        """SciPy's `cdf`, `sf`, `ppf` or `isf` at x."""
        # Each tail is summed from its own end, to keep its relative accuracy.
        upper = function in ("sf", "isf")
        if upper:
            before = -np.r_[np.cumsum(self.masses[::-1])[::-1], 0]
        else:
            before = np.r_[0, np.cumsum(self.masses)]
        if function in ("ppf", "isf"):
            return self._quantiles(before, -x if upper else x)
        cell = (self.firsts.searchsorted(x, "right") - 1).clip(0)
        share = ((np.floor(x - self.firsts[cell]) + 1) / self.counts[cell]).clip(0, 1)
        return np.asarray(np.abs((1 - share) * before[cell] + share * before[cell + 1]).clip(0, 1))

    def moments(self) -> tuple[float, float]:
        """The mean and the variance; NaN where the tails had to be cut short."""
        if self.counts.max() > 1:
            return np.nan, np.nan
        mean = float(self.masses @ self.firsts)
        return mean, float(self.masses @ (self.firsts - mean) ** 2)

    def _quantiles(self, before: Array, levels: Array) -> Array:
        held = np.flatnonzero(self.masses)
        cell = (before.searchsorted(levels) - 1).clip(held[0], held[-1])
        passed = np.ceil((levels - before[cell]) / self.masses[cell] * self.counts[cell]) - 1
        return np.asarray(self.firsts[cell] + passed.clip(0, self.counts[cell] - 1))
