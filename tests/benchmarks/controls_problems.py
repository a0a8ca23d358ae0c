"""Problems that no learnt control was written for, with their means.

They came after `martingale` and `surrogate`, and decided which of their parts to keep.
"""

import math
import random

import numpy as np
from scipy import linalg, stats

from tests.benchmarks.problems import normals
from varred_core import Problem


def daily_chain(step, states, days, mean):
    """A whole-numbered state that starts at 0; `step(state, count)` is the next, and a cost."""

    def simulate(rng):
        state = total = 0
        for _ in range(days):
            state, cost = step(state, rng.poisson(mean))
            total += cost
        return total

    moves, costs = np.zeros((states, states)), np.zeros(states)
    for count, chance in enumerate(stats.poisson.pmf(np.arange(20 * mean), mean)):
        for state in range(states):
            following, cost = step(state, count)
            moves[state, following] += chance
            costs[state] += chance * cost
    return simulate, sum(np.linalg.matrix_power(moves, day)[0] @ costs for day in range(days))


def cistern():
    """The water that a house must buy, when rain fills a tank that may overflow."""
    return daily_chain(
        lambda held, rain: (min(max(held + rain - 4, 0), 12), max(4 - held - rain, 0)), 13, 60, 4
    )


def ferry():
    """Cars' waiting, and the price of crossings. It leaves once 14 wait, and takes 16 at most."""

    def step(waiting, cars):
        waiting = min(waiting + cars, 30)
        return (max(waiting - 16, 0), 20) if waiting >= 14 else (waiting, waiting)

    return daily_chain(step, 15, 48, 3)


def looms(count=8, rate=0.1, hours=60.0):
    """Hours lost by looms that share one fitter, simulated one event at a time."""

    def simulate():
        clock = lost = down = 0
        while clock < hours:
            failing = rate * (count - down)
            total = failing + (down > 0)
            stay = random.expovariate(total)
            lost += down * min(stay, hours - clock)
            clock += stay
            down += 1 if random.random() < failing / total else -1
        return lost

    rates = np.diag(rate * np.arange(count, 0, -1), 1) + np.eye(count + 1, k=-1)
    rates -= np.diag(rates.sum(axis=1))
    accruing = np.block([[rates, np.arange(count + 1)[:, None]], [np.zeros(count + 2)]])
    return simulate, linalg.expm(hours * accruing)[0, -1]


def match(points=21, chance=0.56):
    """The rallies that are played until either side has so many points."""

    def simulate():
        scores = [0, 0]
        while max(scores) < points:
            scores[random.random() < chance] += 1
        return sum(scores)

    lost = np.arange(points)
    chances = stats.nbinom.pmf(lost, points, chance) + stats.nbinom.pmf(lost, points, 1 - chance)
    return simulate, chances @ (points + lost)


def colony(founders=6, generations=8, offspring=1.05):
    """All who ever live in a branching process."""

    def simulate(rng):
        living = total = founders
        for _ in range(generations):
            living = sum(rng.poisson(offspring) for _ in range(living))
            total += living
        return total

    return simulate, founders * sum(offspring**age for age in range(generations + 1))


def garch(days=100, news=0.1, memory=0.85):
    """The realized variance of returns whose volatility clusters. It starts at its mean, 1."""

    def simulate():
        variance, total = 1.0, 0.0
        for _ in range(days):
            square = variance * random.gauss(0, 1) ** 2
            variance = 1 - news - memory + news * square + memory * variance
            total += square
        return total / days

    return simulate, 1.0


def frost(days=90, persistence=0.8):
    """Degree-days below zero, where the temperature is an autoregression about 2 degrees."""
    lags = np.subtract.outer(np.arange(days), np.arange(days))
    response = 2 * np.tril(persistence ** np.abs(lags))
    spreads = np.linalg.norm(response, axis=1)
    truth = spreads @ stats.norm.pdf(2 / spreads) - 2 * stats.norm.sf(2 / spreads).sum()
    return Problem(lambda z: np.maximum(-2 - z @ response.T, 0).sum(axis=1), normals(days)), truth


def fund(months=120):
    """Monthly savings that compound."""

    def wealth(z):
        return np.exp(np.cumsum(0.004 + 0.05 * z, axis=1)).sum(axis=1)

    truth = np.exp((0.004 + 0.05**2 / 2) * np.arange(1, months + 1)).sum()
    return Problem(wealth, normals(months)), truth


def best_of_three(steps=8):
    """The highest of three walks' ends."""

    def highest(z):
        return z.reshape(len(z), 3, steps).sum(axis=2).max(axis=1)

    return Problem(highest, normals(3 * steps)), 1.5 * math.sqrt(steps / math.pi)


def wall(layers=6):
    """Heat flow through layers in series, whose resistances add up to a gamma."""
    shapes = np.arange(1.0, layers + 1)
    return Problem(lambda r: 1 / r.sum(axis=1), {"r": stats.gamma(shapes)}), 1 / (shapes.sum() - 1)


def drag():
    """Wind load on a panel that faces an uncertain way, and the pull of its weight."""

    def load(speed, angle, area, weight):
        return speed**2 * np.cos(angle) ** 2 * area + weight * np.sin(angle)

    inputs = {
        "speed": stats.weibull_min(2),
        "angle": stats.uniform(0, math.pi),
        "area": stats.lognorm(0.2),
        "weight": stats.triang(0.5, 0, 2),
    }
    return Problem(load, inputs), math.exp(0.02) / 2 + 2 / math.pi


def courier():
    """The distance between two places in a square town."""
    truth = (2 + math.sqrt(2) + 5 * math.asinh(1)) / 15
    inputs = dict.fromkeys("ab", stats.uniform(np.zeros(2)))
    return Problem(lambda a, b: np.linalg.norm(a - b, axis=1), inputs), truth


SIMULATIONS = {build.__name__: build() for build in (cistern, ferry, looms, match, colony, garch)}
DECLARED = {build.__name__: build() for build in (frost, fund, best_of_three, wall, drag, courier)}
