"""Post-stratification: sample plainly, then weigh each stratum by its known probability.

    estimate = sum_j p_j mean_j
    variance = sum_j p_j s_j^2 / n + sum_j (1 - p_j) s_j^2 / n^2

It gains nearly what proportional strata do, and needs only the auxiliary's distribution. The second
term is the price of the counts being random. Strata that come out thin are merged with their
neighbours. Cochran, Sampling Techniques (1977), section 5A.9.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core import (
    Adjusted,
    Adjustment,
    Array,
    Batch,
    Chart,
    Estimate,
    Estimator,
    Exhibit,
    Learnt,
    NotApplicable,
    Pilot,
    Refuted,
    Summary,
    Technique,
    Variable,
    hookimpl,
)

MOST_STRATA = 65_536
_THIN = 20
"""With fewer rows, a stratum's variance is too uncertain for the interval."""
_REFUTING_CHANCE = 1e-6
_MOST_ELEMENTS = 10
"""Halving each of them already makes a thousand strata."""
_FINE_ENOUGH = 64
"""Strata of one element: more gain little."""
_GLANCE = 8
"""Rows that show whether a reformulation weighs them, or hides the auxiliary."""


@dataclass(frozen=True)
class PostStratification(Adjustment):
    """Plain rows, reweighted by an auxiliary's known distribution."""

    name = "post-stratification"
    order = 20

    bins: int | None = None
    """The most strata for each element of the auxiliary."""

    def __post_init__(self) -> None:
        if self.bins is not None and not 2 <= self.bins <= MOST_STRATA:
            raise ValueError(f"bins must be from 2 to {MOST_STRATA}, not {self.bins}.")

    def learn(self, pilot: Pilot) -> Learnt[Estimator]:
        known = [
            variable
            for variable in pilot.variables
            if variable.laws and variable.independent and len(variable.laws) <= _MOST_ELEMENTS
        ]
        if not known:
            raise NotApplicable(
                "no auxiliary has a known distribution, "
                f"in at most {_MOST_ELEMENTS} independent elements"
            )
        if pilot.sampler is not None:
            raise NotApplicable("it needs independent rows, so it cannot follow a design")
        batch = pilot.sample(_GLANCE)[1] if pilot.reformulated else pilot.survey
        options = [
            self._strata(variable, pilot.run_size) for variable in known if variable.is_in(batch)
        ]
        if not options or batch.weights is not None:
            raise NotApplicable("it needs unweighted rows that show the auxiliary")
        best = min(options, key=lambda strata: strata.unexplained(pilot.survey))
        declared = () if best.variable.is_input else (best.variable.declaration("distribution"),)
        return Learnt(best, best.exhibit, declared)

    def _strata(self, variable: Variable, run_size: int) -> "PostStrata":
        assert variable.laws is not None
        total = np.clip(run_size / (2 * _THIN), 2, _FINE_ENOUGH * len(variable.laws) ** 2)
        bins = self.bins or max(int(total ** (1 / len(variable.laws)) + 1e-9), 2)
        if bins ** len(variable.laws) > MOST_STRATA:
            raise NotApplicable(f"that makes more than {MOST_STRATA:,} strata; ask for fewer bins")
        return PostStrata(variable, [law.partition(bins) for law in variable.laws])


class PostStrata(Estimator):
    probabilities: Array
    cost = 40.0

    def __init__(self, variable: Variable, partitions: list[tuple[Array, Array]]) -> None:
        self.variable = variable
        self._edges = [edges for edges, _ in partitions]
        self.probabilities = np.ones(1)
        for _, levels in partitions:
            self.probabilities = np.outer(
                self.probabilities, np.diff(levels, prepend=0, append=1)
            ).ravel()

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        return Adjusted(batch.values, strata=self._labels(batch))

    def estimate(self, summary: Summary) -> Estimate:
        self._test_counts(summary)
        merged = summary.pooled(_merge_thin(summary.counts))
        p, n = merged.probabilities, merged.counts.sum()
        variance = p @ merged.variances / n + (1 - p) @ merged.variances / n**2
        return replace(merged.mean(), variance=variance)

    def exhibit(self, summary: Summary) -> Exhibit:
        into = _merge_thin(summary.counts)
        merged = summary.pooled(into)
        uppers = itertools.product(
            *([*(f"{edge:.4g}" for edge in edges), "inf"] for edges in self._edges)
        )
        names = list(
            dict(zip(into.tolist(), (", ".join(corner) for corner in uppers), strict=True)).values()
        )
        means = merged.means[:, 0].tolist()
        rows = list(
            zip(names, merged.probabilities.tolist(), merged.counts.tolist(), means, strict=True)
        )
        heading = f"{self.variable.label} up to"
        text = f"{len(rows)} strata of {self.variable.label}."
        return Exhibit(
            text,
            (heading, "probability", "rows", "mean"),
            rows,
            Chart("bars", heading, "mean", names, means),
        )

    def unexplained(self, batch: Batch) -> float:
        """The first target's variance within the strata."""
        labels, target = self._labels(batch), batch.values[:, 0] - batch.values[:, 0].mean()
        counts = np.bincount(labels)
        within = target @ target - (np.bincount(labels, target) ** 2 / counts.clip(1)).sum()
        return float(within / max(len(target) - np.count_nonzero(counts), 1))

    def _labels(self, batch: Batch) -> Array:
        labels = np.zeros(len(batch), np.intp)
        for edges, values in zip(self._edges, self.variable.values(batch).T, strict=True):
            labels = labels * (len(edges) + 1) + edges.searchsorted(values)
        return labels

    def _test_counts(self, summary: Summary) -> None:
        """The counts test the declared distribution for free (Pearson's chi-square)."""
        rows = summary.counts.sum()
        cells = _merge_thin(rows * self.probabilities)
        observed = np.bincount(cells, summary.counts)
        expected = rows * np.bincount(cells, self.probabilities)
        statistic = ((observed - expected) ** 2 / expected).sum()
        if len(expected) > 1 and special.chdtrc(len(expected) - 1, statistic) < _REFUTING_CHANCE:
            found = (
                f"{rows:,} rows give a chi-square of {statistic:.0f} over {len(expected)} strata"
            )
            raise Refuted(self.variable.declaration("distribution"), found)


def _merge_thin(counts: Array) -> Array:
    """For each stratum, the run of neighbours that it joins so that every run has enough rows."""
    into, group, held = np.empty(len(counts), np.intp), 0, 0.0
    for stratum, count in enumerate(counts.tolist()):
        into[stratum], held = group, held + count
        if held >= _THIN:
            group, held = group + 1, 0.0
    return into.clip(max=max(group - 1, 0))


@hookimpl
def varred_techniques() -> list[Technique]:
    return [PostStratification()]
