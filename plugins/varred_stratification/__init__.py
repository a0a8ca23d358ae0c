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
_PRIOR_ROWS = 4  # what the pooled variance is worth, beside a stratum's own rows
_PILOT_SHARE, _RACING_PILOT, _FORCED_PILOT = 1 / 16, 1024, 8192
"""The pilot's share of the run, and its most rows in all."""
_FEW_ROWS, _FAIR_ROWS, _AMPLE_ROWS = 8, 12, 512
"""In one stratum: the least that show its spread; what it gets among many; what it ever needs."""
_ROWS_TO_ALLOCATE = 64
"""For each stratum. A shorter run gains less from a pilot than it spends."""
_MOST_TIMED, _TIMINGS, _TIMED_SHARE = 32, 3, 1 / 8
"""The strata that are timed, how often, and on what share of their pilot's rows."""
_MEASURABLE = 1e-3
"""Seconds for a probe. Below that, the gaps are mostly the machine's own noise."""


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
            max(int(_PILOT_SHARE * pilot.run_size) // count, _FEW_ROWS),
            max((_FORCED_PILOT if pilot.forced else _RACING_PILOT) // count, _FAIR_ROWS),
            _AMPLE_ROWS,
        )
        allocation = self.allocation.removesuffix("-aware")
        is_short = rows_each < _FEW_ROWS or pilot.run_size < _ROWS_TO_ALLOCATE * count
        if allocation == "auto" and is_short:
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
        rows = min(int(_TIMED_SHARE * rows_each), pilot.budget // (_TIMINGS * count))
        if count > _MOST_TIMED or rows < 1 or (self.allocation == "auto" and not pilot.forced):
            return np.ones(count)

        def measure() -> Array:
            probes = [strata.within(np.full(rows, j), pilot.rng) for j in range(count)]
            seconds = np.min(
                [
                    [pilot.seconds_per_row(probe, strata.integrand) for probe in probes]
                    for _ in range(_TIMINGS)
                ],
                axis=0,
            )
            measurable = self.allocation != "auto" or seconds.max() * rows > _MEASURABLE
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
