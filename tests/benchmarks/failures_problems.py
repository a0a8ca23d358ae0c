"""Rare events with known chances.

`LITERATURE` has problems of the RPRepo collection and the four-branch system, as
otbenchmark 0.2.1 gives them. Their chances were recomputed by conditioning, since some published
ones are off by several percent. The others are new, with chances in closed form or by quadrature.
No method was tuned on those that are held back.
"""

import random
from dataclasses import dataclass

import numpy as np
from scipy import integrate, stats

from varred_core import Problem

TAIL = stats.norm.sf


@dataclass(frozen=True)
class Failure:
    problem: Problem
    chance: float


def below(limit, laws, model, chance):
    """The model takes one array, with a column for each element of the laws."""
    inputs = {f"x{at}": law for at, law in enumerate(laws, start=1)}
    problem = Problem(lambda **x: model(np.column_stack(list(x.values()))), inputs, below=limit)
    return Failure(problem, float(chance))


def above(limit, laws, model, chance):
    return below(-limit, laws, lambda x: -model(x), chance)


def normals(dimension):
    return [stats.norm(np.zeros(dimension))]


def lognormal(mean, deviation):
    ratio = np.hypot(1, deviation / mean)
    return stats.lognorm(np.sqrt(2 * np.log(ratio)), scale=mean / ratio)


def over_a_normal(chance_given):
    def density(z):
        return stats.norm.pdf(z) * chance_given(z)

    return integrate.quad(density, -9, 9, epsabs=0, points=np.arange(-8, 9))[0]


def any_of(chances):
    return -np.expm1(np.log1p(-np.asarray(chances)).sum())


def turned(z):
    """The same normal law, on axes that are none of the inputs'."""
    return z @ np.linalg.qr(np.random.default_rng(0).normal(size=(z.shape[1],) * 2))[0]


def diagonals(x):
    return x.sum(axis=1) / np.sqrt(2), (x[:, 0] - x[:, 1]) / np.sqrt(2)


def rp22(x):
    along, across = diagonals(x)
    return 2.5 - along + 0.2 * across**2


def rp25(x):
    a, b = x.T
    return np.maximum(16 + a * a - 8 * b, 32 - 16 * a + b)


def rp38(x):
    a, b, c, d, e, f, g = x.T
    stiffness = d * d - 4 * e * f * g * g + d * (f + 4 * e + 2 * f * g)
    return 155_900 - a / 2 * (b / c) ** 3 * stiffness / (d * e * (d + f + 2 * f * g))


def rp53(x):
    a, b = x.T
    return 2 + np.sin(5 * a / 2) - (a * a + 4) * (b - 1) / 20


def rp110(x):
    a, b = x.T
    return np.minimum(
        np.where(a > 3.5, 4 - a, 0.85 - a / 10), np.where(b > 2, 0.5 - b / 10, 2.3 - b)
    )


def four_branch(x):
    along, across = diagonals(x)
    return np.minimum(3 + 0.2 * across**2 - np.abs(along), np.sqrt(2) * (3.5 - np.abs(across)))


RP8_LAWS = [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)]
RP28_LAWS = [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)]
RP38_LAWS = [stats.norm(mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)]
LITERATURE = {
    "RP8": below(0, RP8_LAWS, lambda x: x @ [1, 2, 2, 1, -5, -5], 7.8984e-4),
    "RP22": below(0, normals(2), rp22, over_a_normal(lambda z: TAIL(2.5 + 0.2 * z * z))),
    "RP25": below(0, normals(2), rp25, 4.148566e-5),
    "RP28": below(146.14, RP28_LAWS, lambda x: x.prod(axis=1), 1.453295e-7),
    "RP33": above(
        3, normals(3), lambda x: np.maximum(x.sum(axis=1) / np.sqrt(3), x[:, 2]), 2.575598e-3
    ),
    "RP38": below(0, RP38_LAWS, rp38, 8.05053e-3),
    "RP53": below(0, [stats.norm([1.5, 2.5])], rp53, 3.132049e-2),
    "RP54": below(
        8.951, [stats.expon(scale=np.ones(20))], lambda x: x.sum(axis=1), stats.gamma.cdf(8.951, 20)
    ),
    "RP63": below(
        4.5,
        normals(100),
        lambda x: (x[:, 1:] ** 2).sum(axis=1) / 10 - x[:, 0],
        over_a_normal(lambda z: stats.chi2.cdf(45 + 10 * z, 99)),
    ),
    "RP75": above(3, normals(2), lambda x: x.prod(axis=1), 9.819299e-3),
    "RP107": above(5, normals(10), lambda x: x.sum(axis=1) / np.sqrt(10), TAIL(5)),
    "RP110": below(0, normals(2), rp110, any_of(TAIL([4, 5]))),
    "four-branch": below(0, normals(2), four_branch, 2.222795e-3),
}


def series(dimension, indices, scales=1):
    """Independent planes at these distances, any of which is a failure."""

    def worst(z):
        return ((turned(z)[:, : len(indices)] - indices) * scales).max(axis=1)

    return above(0, normals(dimension), worst, any_of(TAIL(indices)))


def parallel(dimension, indices):
    def best(z):
        return (turned(z)[:, : len(indices)] - indices).min(axis=1)

    return above(0, normals(dimension), best, TAIL(indices).prod())


def loans(count, loading, limit):
    """How many loans default, each with a chance of 2%, given one common factor."""
    barrier, own = stats.norm.isf(0.02), np.sqrt(1 - loading**2)
    return above(
        limit,
        normals(count + 1),
        lambda z: (loading * z[:, :1] + own * z[:, 1:] > barrier).sum(axis=1),
        over_a_normal(lambda z: stats.binom.sf(limit, count, TAIL((barrier - loading * z) / own))),
    )


def rippled(z):
    first, second = turned(z).T[:2]
    return first + np.sin(3 * second) / 2


def saddle(z):
    first, second, third = turned(z).T[:3]
    return first + 0.1 * (second**2 - third**2)


TUNING = {
    "3 modes in 12": series(12, [3.8, 4.0, 4.3], [1, 10, 0.2]),
    "two sides in 40": above(4, normals(40), lambda z: np.abs(turned(z)[:, 0]), 2 * TAIL(4)),
    "3 in parallel": parallel(5, [1.5, 2.0, 2.5]),
    "shell in 6": above(35, normals(6), lambda z: (z * z).sum(axis=1), stats.chi2.sf(35, 6)),
    "weakest of 15": below(
        0.05, [stats.weibull_min(np.full(15, 4))], lambda x: x.min(axis=1), -np.expm1(-15 * 0.05**4)
    ),
    "product of 8": above(
        np.exp(12), [stats.lognorm(np.ones(8))], lambda x: x.prod(axis=1), TAIL(12 / np.sqrt(8))
    ),
    "30 loans": loans(30, 0.6, 19.5),
    "swings among 200": above(
        22.5, normals(200), lambda z: (abs(z) > 2).sum(axis=1), stats.binom.sf(22, 200, 2 * TAIL(2))
    ),
    "10 claims": above(
        35, [stats.expon(scale=np.ones(10))], lambda x: x.sum(axis=1), stats.gamma.sf(35, 10)
    ),
}
HELD_BACK = {
    "5 modes in 8": series(8, [3.5, 3.6, 3.9, 4.2, 4.4], [3, 1, 1, 0.3, 5]),
    "2 modes in 30": series(30, [3.7, 3.9]),
    "2 in parallel": parallel(10, [2.5, 3.0]),
    "ripples": above(4, normals(4), rippled, over_a_normal(lambda z: TAIL(4 - np.sin(3 * z) / 2))),
    "saddle in 15": above(
        4,
        normals(15),
        saddle,
        # The difference of two squares is twice a product of independent normals.
        over_a_normal(lambda z: TAIL(4 / np.hypot(1, 0.2 * z))),
    ),
    "largest of 6 loads": above(
        12, [stats.gumbel_r(np.zeros(6))], lambda x: x.max(axis=1), -np.expm1(-6 * np.exp(-12))
    ),
    "ratio of gammas": above(
        6,
        [stats.gamma([5, 12])],
        lambda x: x[:, 0] / x[:, 1],
        stats.betaprime.sf(6, 5, 12),
    ),
    "demand of 12 shops": above(
        82.5, [stats.poisson(np.full(12, 4))], lambda x: x.sum(axis=1), stats.poisson.sf(82, 48)
    ),
}


def busy_period(rng):
    """The longest queue before a server first idles; three events in ten are arrivals."""
    length = longest = 1
    while 0 < length < 15:
        length += 1 if rng.random() < 0.3 else -1
        longest = max(longest, length)
    return longest


def two_clocks(rng):
    """The same, with a clock for arrivals and one for services, which are twice as quick."""
    length = longest = 1
    arrival, departure = rng.exponential(2), rng.exponential(1)
    while 0 < length < 18:
        if arrival < departure:
            length, arrival = length + 1, arrival + rng.exponential(2)
        else:
            length, departure = length - 1, departure + rng.exponential(1)
        longest = max(longest, length)
    return longest


def two_servers():
    """The most customers in a busy period of M/M/2, from a list of events on `random`."""
    events = [(random.expovariate(0.8), 1), (random.expovariate(1), -1)]
    present = most = 1
    while 0 < present < 14:
        now, change = events.pop(events.index(min(events)))
        present += change
        if change > 0:
            events.append((now + random.expovariate(0.8), 1))
        if present <= 2 if change > 0 else present >= 2:
            events.append((now + random.expovariate(1), -1))
        most = max(most, present)
    return most


def two_servers_overflow(height):
    """The gambler's ruin of a birth and death chain."""
    odds = np.minimum(np.arange(1, height), 2) / 0.8
    return 1 / (1 + odds.cumprod().sum())


def backlog(rng):
    """The largest backlog of 300 days, on each of which it grows or shrinks by one."""
    walk = np.append(0, np.where(rng.random(300) < 0.3, 1, -1).cumsum())
    return (walk - np.minimum.accumulate(walk)).max()


def backlog_reaches(height, days, up):
    moves = up * np.eye(height, k=1) + (1 - up) * np.eye(height, k=-1)
    moves[0, 0] = 1 - up
    return 1 - np.linalg.matrix_power(moves, days)[0].sum()


def drift(rng):
    return abs(rng.normal(size=100).sum())


def deficit(rng):
    """An insurer's worst deficit. Premiums are twice the claims, so a late ruin is negligible."""
    claims = rng.exponential(size=200)
    return (claims - rng.exponential(2, size=200)).cumsum().max()


def faults(rng):
    return (rng.random(250) < 0.02).sum()


def two_depots(rng):
    north = rng.exponential(size=40).sum()
    south = rng.gamma(2, size=30).sum()
    return max(north / 75, south / 103)


def largest_claim(rng):
    return rng.pareto(2, size=60).max()


def storms(rng):
    return rng.gamma(2, size=rng.poisson(20)).sum()


def simulated(simulate, limit, chance):
    return Failure(Problem(simulate, above=limit), float(chance))


COUNTS = np.arange(1, 200)
PATHS = {
    "busy period": simulated(busy_period, 14.5, (7 / 3 - 1) / ((7 / 3) ** 15 - 1)),
    "backlog": simulated(backlog, 17.5, backlog_reaches(18, 300, 0.3)),
    "drift either way": simulated(drift, 45, 2 * TAIL(4.5)),
    "two depots": simulated(two_depots, 1, any_of(stats.gamma.sf([75, 103], [40, 60]))),
    "ruin": simulated(deficit, 24, np.exp(-12) / 2),
    "largest claim": simulated(largest_claim, 1999, any_of([2000.0**-2] * 60)),
    "two clocks": simulated(two_clocks, 17.5, 1 / (2**18 - 1)),
}
HELD_BACK_PATHS = {
    "two servers": simulated(two_servers, 13.5, two_servers_overflow(14)),
    "faults": simulated(faults, 17.5, stats.binom.sf(17, 250, 0.02)),
    "storms": simulated(
        storms, 100, stats.poisson.pmf(COUNTS, 20) @ stats.gamma.sf(100, 2 * COUNTS)
    ),
}
