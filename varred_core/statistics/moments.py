"""Centred sums of a sample, which merge without cancellation (Chan et al. 1979; Pébay 2008)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from varred_core.arrays import Array


@dataclass(frozen=True)
class Moments:
    """For g strata and k columns, of which the last c are controls."""

    count: Array  # (g,)
    mean: Array  # (g, k)
    squares: Array  # (g, k): the sum of squared deviations
    cubes: Array  # (g, k)
    products: Array  # (g, k, c): the sum of each column's deviation times each control's

    @classmethod
    def of(
        cls, columns: Array, controls: int = 0, labels: Array | None = None, strata: int = 1
    ) -> Self:
        """The moments of (k, n) columns, split by the (n,) stratum labels if there are any."""
        width, rows = columns.shape
        if labels is None:
            mean = columns.mean(axis=1)
            deviations = columns - mean[:, None]
            squared = deviations * deviations
            cubes = np.vecdot(squared, deviations)
            products = deviations @ deviations[width - controls :].T
            return cls(
                np.array([rows]), mean[None], squared.sum(axis=1)[None], cubes[None], products[None]
            )

        def sums(terms: Array) -> Array:
            return np.array([np.bincount(labels, column, strata) for column in terms]).T

        count = np.bincount(labels, minlength=strata)
        origin = np.zeros((width, strata))
        origin[:, labels] = columns  # any one value of each stratum
        shifted = columns - origin.take(labels, axis=1)
        mean = sums(shifted) / count.clip(1)[:, None]
        deviations = shifted - mean.T.take(labels, axis=1)
        squared = deviations * deviations
        products = np.empty((strata, width, controls))
        for control in range(controls):
            products[:, :, control] = sums(deviations * deviations[width - controls + control])
        return cls(count, mean + origin.T, sums(squared), sums(squared * deviations), products)

    @property
    def controls(self) -> int:
        return int(self.products.shape[2])

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        total = count.clip(1)[:, None]
        mine, theirs = self.count[:, None] / total, other.count[:, None] / total
        gap = other.mean - self.mean
        spread = gap * (mine * theirs * total)
        cubes = self.cubes + other.cubes + spread * gap * gap * (mine - theirs)
        cubes += 3 * gap * (mine * other.squares - theirs * self.squares)
        control_gaps = gap[:, None, gap.shape[1] - self.controls :]
        return Moments(
            count,
            self.mean + gap * theirs,
            self.squares + other.squares + spread * gap,
            cubes,
            self.products + other.products + spread[:, :, None] * control_gaps,
        )

    def pooled(self, into: Array) -> "Moments":
        """Strata merged: stratum j goes into the new stratum `into[j]`."""

        def sums(terms: Array) -> Array:
            totals = np.zeros((into.max() + 1, *terms.shape[1:]), terms.dtype)
            np.add.at(totals, into, terms)
            return totals

        count, sizes = sums(self.count), self.count[:, None]
        origin = self.mean[self.count.argmax()]
        mean = origin + sums(sizes * (self.mean - origin)) / count.clip(1)[:, None]
        gap = self.mean - mean[into]
        control_gaps = gap[:, None, gap.shape[1] - self.controls :]
        return Moments(
            count,
            mean,
            sums(self.squares + sizes * gap**2),
            sums(self.cubes + 3 * gap * self.squares + sizes * gap**3),
            sums(self.products + (sizes * gap)[:, :, None] * control_gaps),
        )
