"""Tests of a claim against a sample. Each gives a score on the scale of a normal deviate."""

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array

REFUTES = 4.3
"""A true claim scores higher once in 60,000 tests."""


def zero_mean(deviations: Array, slack: float = 0.0) -> float:
    """Against a mean within `slack` of zero. Skew and few rows both lower the score."""
    size = np.abs(deviations).max() or 1.0  # so that no square overflows or vanishes
    deviations, slack = deviations / size, slack / size
    rows, centred = len(deviations), deviations - deviations.mean()
    spread = np.sqrt(centred @ centred / max(rows - 1, 1))
    distance = abs(deviations.mean()) - slack
    if rows < 8 or distance <= 0:
        return 0.0
    if spread <= 1e-12 * distance:
        return np.inf
    skewness = np.mean((centred / spread) ** 3) * np.sign(deviations.mean())
    # A sample that lacks its long tail's rare values has a mean on the other side, and too small
    # a spread. So skew counts against the evidence on that side only.
    allowance = max(-skewness, 0) * (2 * REFUTES**2 + 1) / (6 * np.sqrt(rows))
    student = max(distance / spread * np.sqrt(rows) - 1.5 * allowance, 0)
    return _deviate(2 * special.stdtr(rows - 1, -student))


def event_count(events: float, chances: Array) -> float:
    """Against independent events with these chances, by Bernstein's inequality."""
    excess = abs(events - chances.sum())
    variance = np.abs(chances * (1 - chances)).sum()
    return float(excess / np.sqrt(variance + excess / 3)) if excess > 0 else 0.0


def counts(observed: Array, probabilities: Array) -> float:
    """Against multinomial counts, by the likelihood ratio; thin cells are pooled."""
    expected = observed.sum() * probabilities
    thin = expected < 10
    observed = np.append(observed[~thin], observed[thin].sum())
    expected = np.append(expected[~thin], max(expected[thin].sum(), 1e-12))
    statistic = 2 * special.xlogy(observed, observed / expected).sum()
    return _deviate(special.chdtrc(max(len(observed) - 1, 1), max(statistic, 0)))


def same_law(first: Array, second: Array) -> float:
    """Against two samples having one law: Kolmogorov and Smirnov's test, or their means."""
    size = np.sqrt(len(first) * len(second) / (len(first) + len(second)))
    distance = stats.ks_2samp(first, second, method="asymp").statistic
    # Under the claim the samples share a variance, and the difference of means has little skew.
    both = np.concatenate([first, second])
    spread = (both / np.ptp(both)).std() * np.ptp(both)
    means = abs(first.mean() - second.mean()) / spread * size if spread > 0 else 0.0
    return max(_deviate(special.kolmogorov(distance * size)), float(means))


def same_ranks(first: Array, second: Array, rng: np.random.Generator) -> float:
    """Against two samples having one centre (Wilcoxon 1945) and one spread (Mood 1954).

    Ties are broken at random, so that neither tails nor atoms nor unequal sizes matter.
    """
    both = np.concatenate([first, second])
    places = np.lexsort((rng.random(len(both)), both)).argsort() - (len(both) - 1) / 2
    scores = np.array([places, places**2])
    gaps = scores[:, : len(first)].mean(axis=1) - scores[:, len(first) :].mean(axis=1)
    size = np.sqrt(len(first) * len(second) / len(both))
    return float(np.abs(gaps / scores.std(axis=1)).max() * size)


def _deviate(two_sided: float) -> float:
    return float(-special.ndtri(two_sided / 2))
