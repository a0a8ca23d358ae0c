"""Stratification: split the sample between strata of known probability, and sample within each.

    estimate = sum_j p_j mean_j,   variance = sum_j p_j^2 s_j^2 / n_j

Proportional allocation, n_j ~ p_j, removes the variance between the strata and can never hurt.
Neyman's, n_j ~ p_j s_j, is the best at equal costs, and n_j ~ p_j s_j / sqrt(cost_j) otherwise.
The strata are those of the declared auxiliaries, or else of the draws that matter most. Neyman
(1934); Cochran, Sampling Techniques (1977), chapter 5.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from varred_core import Array, Design, Learnt, OverBudget, Pilot, Sampler, Technique, hookimpl
from varred_stratification.strata import MOST_STRATA, Strata, choose_strata

_FLOOR = 0.5  # of a stratum's proportional share: the pilot may have missed a rare event in it
_PRIOR_ROWS = 4
_MOST_TIMED = 32


@dataclass(frozen=True)
class Stratification(Design):
    """Fixed numbers of rows in the strata of an auxiliary, or of the main draws."""

    name = "stratification"
    order = 50
    pays_from = 8192
    yields_to_sequences = True

    allocation: Literal["auto", "proportional", "neyman", "cost-aware", "cost"] = "auto"
    """By default cost-aware, if the budget allows a pilot in every stratum."""
    bins: int | None = None
    """The most strata for each element of the auxiliary."""
    costs: tuple[float, ...] | None = None
    """The cost of a row in each stratum, the last standing for the rest. By default, measured."""

    def __post_init__(self) -> None:
        if self.bins is not None and not 1 <= self.bins <= MOST_STRATA:
            raise ValueError(f"bins must be from 1 to {MOST_STRATA}, not {self.bins}.")
        if self.costs is not None and not all(0 < cost < np.inf for cost in self.costs):
            raise ValueError("costs must be positive numbers.")

    def learn(self, pilot: Pilot) -> Learnt[Sampler]:
        strata, rests_on = choose_strata(pilot, self.bins)
        count = len(strata.probabilities)
        rows_each = min(
            pilot.budget // count,
            max(pilot.run_size // (16 * count), 8),
            max((8192 if pilot.forced else 1024) // count, 12),
            512,
        )
        allocation = self.allocation.removesuffix("-aware")
        if allocation == "auto" and (rows_each < 8 or pilot.run_size < 64 * count):
            allocation = "proportional"
        if allocation != "proportional":
            if rows_each < 2:
                raise OverBudget(f"a pilot in each of {count:,} strata needs more evaluations")
            spreads = _spreads(strata, pilot, rows_each)
            costs = (
                np.ones(count) if allocation == "neyman" else self._costs(strata, pilot, rows_each)
            )
            strata.allocate(_shares(strata.probabilities, spreads, costs))
            allocation = "cost-aware" if np.ptp(costs) or allocation == "cost" else "Neyman"
        return Learnt(strata, lambda summary: strata.exhibit(summary, allocation), rests_on)

    def _costs(self, strata: Strata, pilot: Pilot, rows_each: int) -> Array:
        count = len(strata.probabilities)
        if self.costs is not None:
            return np.array([self.costs[min(at, len(self.costs) - 1)] for at in range(count)])
        rows = min(rows_each // 8, pilot.budget // (3 * count))
        if count > _MOST_TIMED or rows < 1 or (self.allocation == "auto" and not pilot.forced):
            return np.ones(count)

        def measure() -> Array:
            probes = [strata.within(np.full(rows, j), pilot.rng) for j in range(count)]
            seconds = np.min(
                [
                    [pilot.seconds_per_row(probe, strata.integrand) for probe in probes]
                    for _ in range(3)
                ],
                axis=0,
            )
            # Below a millisecond a probe, the gaps are mostly the machine's own noise.
            measurable = self.allocation != "auto" or seconds.max() * rows > 1e-3
            return np.asarray(seconds) if measurable else np.ones(count)

        return pilot.relative_costs(np.ones(count), measure)


def _spreads(strata: Strata, pilot: Pilot, rows_each: int) -> Array:
    labels = np.repeat(np.arange(len(strata.probabilities)), rows_each)
    batch = pilot.evaluate(strata.within(labels, pilot.rng), strata.integrand)
    variances = batch.weigh(batch.values)[:, 0].reshape(-1, rows_each).var(axis=1, ddof=1)
    pooled = strata.probabilities @ variances
    return np.asarray(
        np.sqrt((variances * rows_each + pooled * _PRIOR_ROWS) / (rows_each + _PRIOR_ROWS))
    )


def _shares(probabilities: Array, spreads: Array, costs: Array) -> Array:
    typical = probabilities @ spreads or 1.0
    return np.asarray(probabilities * np.maximum(spreads, _FLOOR * typical) / np.sqrt(costs))


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Stratification()]
