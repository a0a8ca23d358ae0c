"""Whether many runs' intervals are right: neither missing too often, nor far too wide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from varred_core.arrays import Array

FALSE_ALARM = 1e-4
"""The chance that a sound technique fails one test."""
WIDEST = 1.5
"""Times the width of a normal interval with the true error: more than twice the evaluations."""


@dataclass(frozen=True)
class Calibration:
    runs: int
    covered: int
    confidence: float
    width: float
    """The median half-width over the root-mean-square error; 1.96 is ideal at 95%."""

    @classmethod
    def of(
        cls, estimates: Array, intervals: Array, truth: float, confidence: float = 0.95
    ) -> "Calibration":
        """From (runs,) estimates and their (runs, 2) intervals."""
        low, high = intervals.T
        error = np.sqrt(np.mean((estimates - truth) ** 2))
        with np.errstate(divide="ignore", invalid="ignore"):
            width = np.median(high - low) / 2 / error
        covered = int(((low <= truth) & (truth <= high)).sum())
        return cls(len(estimates), covered, confidence, float(width))

    @classmethod
    def joint(cls, problems: Sequence["Calibration"]) -> "Calibration":
        """Over several problems. The width is the median's: where a design happens to be exact,
        an honest interval is still far wider than the error."""
        return cls(
            sum(problem.runs for problem in problems),
            sum(problem.covered for problem in problems),
            problems[0].confidence,
            float(np.quantile([problem.width for problem in problems], 0.5, method="lower")),
        )

    @property
    def is_too_narrow(self) -> bool:
        return bool(stats.binom.cdf(self.covered, self.runs, self.confidence) < FALSE_ALARM)

    @property
    def is_too_wide(self) -> bool:
        """Allowing for a root-mean-square error that came out low by chance."""
        luck = np.sqrt(stats.chi2.ppf(FALSE_ALARM, self.runs) / self.runs)
        return bool(self.width * luck > WIDEST * stats.norm.ppf((1 + self.confidence) / 2))
