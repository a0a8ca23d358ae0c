"""Rare events that no part of a technique was written for, with exact chances.

They judge the parts: one that gains little here, and prevents no wrong answer, is not kept.
"""

import numpy as np
from scipy import special, stats

from tests.benchmarks.failures_problems import (
    TAIL,
    above,
    any_of,
    below,
    normals,
    over_a_normal,
    simulated,
    turned,
)


def bundle(fibres, load):
    """Fibres of Weibull strengths share a load evenly, until the last breaks (Daniels's model)."""
    strength, left = stats.weibull_min(3), np.arange(fibres, 0, -1)
    # Steck's determinant gives the chance that every order statistic is below its own limit.
    powers = np.arange(fibres) - np.arange(fibres)[:, None] + 1
    terms = strength.cdf(load / left)[:, None] ** powers * special.rgamma(powers + 1)
    return below(
        load,
        [strength] * fibres,
        lambda x: (np.sort(x, axis=1) * left).max(axis=1),
        special.factorial(fibres) * np.linalg.det(terms),
    )


def bridge(hours):
    """The life of a bridge network of five links."""
    q, paths = -np.expm1(-hours), [[0, 3], [1, 4], [0, 2, 4], [1, 2, 3]]
    return below(
        hours,
        [stats.expon()] * 5,
        lambda x: np.max([x[:, path].min(axis=1) for path in paths], axis=0),
        2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5,
    )


def three_checks():
    """Capacity less demand, all lognormal: in pascals, in hertz and in metres."""
    units, indices, spread = np.array([2e8, 5, 0.01]), np.array([3.9, 3.7, 4.1]), 0.15
    capacities = stats.lognorm(spread, scale=units * np.exp(indices * spread * np.sqrt(2)))
    return below(
        0,
        [capacities, stats.lognorm(spread, scale=units)],
        lambda x: (x[:, :3] - x[:, 3:]).min(axis=1),
        any_of(TAIL(indices)),
    )


def ellipsoid(limit):
    """Pairs of squares are exponential, so their sum is hypoexponential."""
    means = np.array([2, 1.5, 1, 0.5])
    factors = [np.prod(mean / (mean - means[means != mean])) for mean in means]
    return above(
        limit,
        normals(8),
        lambda z: turned(z) ** 2 @ np.repeat(means / 2, 2),
        np.exp(-limit / means) @ factors,
    )


def resonance(limit):
    """An undamped oscillator's gain, which is large only in a band of frequencies."""
    ratio = stats.lognorm(0.1 * np.sqrt(3), scale=0.5)
    return above(
        limit,
        [stats.lognorm(np.full(3, 0.1)), stats.norm()],
        lambda x: 1 / np.abs(1 - x[:, 0] * x[:, 1] / x[:, 2] / 2),
        ratio.sf(1 - 1 / limit) - ratio.sf(1 + 1 / limit),
    )


def bowl(z):
    z = turned(z)
    return z[:, 0] + (z[:, 1:7] ** 2).sum(axis=1) / 12


UNFORESEEN = {
    "gust": below(
        0,
        [stats.lognorm(np.full(3, 0.1)), stats.gumbel_r(0.3, 0.05)],
        lambda x: x[:, :3].prod(axis=1) - x[:, 3],
        over_a_normal(lambda z: stats.gumbel_r.sf(np.exp(0.1 * np.sqrt(3) * z), 0.3, 0.05)),
    ),
    "bundle of 5": bundle(5, 0.9),
    "bridge": bridge(0.004),
    "three checks": three_checks(),
    "ellipsoid in 8": ellipsoid(24),
    "resonance": resonance(8),
    "range of 5": above(
        6.3, normals(5), lambda z: np.ptp(z, axis=1), stats.studentized_range.sf(6.3, 5, np.inf)
    ),
    "t of 12": above(
        6,
        normals(12),
        lambda z: z.mean(axis=1) / stats.sem(z, axis=1),
        stats.t.sf(6, 11),
    ),
    "near miss in 4": below(
        1, normals(4), lambda z: ((z - 2) ** 2).sum(axis=1), stats.ncx2.cdf(1, 4, 16)
    ),
    "slowest of 4 crews": above(
        20,
        [stats.gamma(np.repeat([1.5, 1.75, 2, 2.25], 3))],
        lambda x: x.reshape(-1, 4, 3).sum(axis=2).max(axis=1),
        any_of(stats.gamma.sf(20, [4.5, 5.25, 6, 6.75])),
    ),
    "bowl in 24": above(4.6, normals(24), bowl, stats.chi2(6).expect(lambda s: TAIL(4.6 - s / 12))),
}


def streak(rng):
    """The longest run of heads in 150 tosses."""
    tails = np.flatnonzero(np.concatenate([[True], rng.random(150) < 0.5, [True]]))
    return np.diff(tails).max() - 1


def streak_reaches(length, tosses):
    moves = np.eye(length, k=1) / 2
    moves[:, 0] = 1 / 2
    return 1 - np.linalg.matrix_power(moves, tosses)[0].sum()


def worst_shift(rng):
    return rng.exponential(size=(10, 15)).sum(axis=1).max()


def surplus(rng):
    """Orders less deliveries in 40 days, each on a clock of its own."""
    orders = np.searchsorted(rng.exponential(size=120).cumsum(), 40)
    return orders - np.searchsorted(rng.exponential(2, size=70).cumsum(), 40)


def outbreak(rng):
    """How many fall ill, up to 70, if each infects 0.6 others on average."""
    ill, traced = 1, 0
    while traced < ill < 70:
        ill, traced = ill + rng.poisson(0.6), traced + 1
    return ill


def volatility(rng):
    return (rng.normal(size=100) ** 2).sum()


SIZES = np.arange(70, 1000)
UNFORESEEN_PATHS = {
    "streak": simulated(streak, 21.5, streak_reaches(22, 150)),
    "worst shift": simulated(worst_shift, 42, any_of([stats.gamma.sf(42, 15)] * 10)),
    "surplus": simulated(surplus, 54.5, stats.skellam.sf(54, 40, 20)),
    "outbreak": simulated(
        outbreak, 69.5, (stats.poisson.pmf(SIZES - 1, 0.6 * SIZES) / SIZES).sum()
    ),
    "volatility": simulated(volatility, 175, stats.chi2.sf(175, 100)),
}
