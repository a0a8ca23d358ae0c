"""Coverage on smooth models with a penalty that the run may never meet.

    python -m tests.benchmarks.unseen [--half held-back] [-n 100 300] [--seeds 200]

Each cell is a penalty whose chance, times n, is 0.3, 1 or 3. It gives the share of runs whose
interval covers; then the share that cover or warn `unseen-event`.
"""

import argparse
import math
import random

import numpy as np
from scipy import special, stats

from tests.exact import QUEUE_MEAN, codes
from varred_core import Problem, advise

EXPECTED_HITS = 0.3, 1, 3


def one_input(chance):
    inputs = {"z": stats.norm(), "u": stats.uniform()}
    return Problem(lambda z, u: 100 + z + 20 * (u < chance), inputs), 100 + 20 * chance


def total_load(chance):
    def cost(x):
        total = x.sum(axis=1)
        return 50 + total + total**2 / 10 + 60 * (total > -special.ndtri(chance) * math.sqrt(5))

    return Problem(cost, {"x": stats.norm(np.zeros(5))}), 50.5 + 60 * chance


def one_draw(chance):
    def simulate():
        return sum(random.expovariate(1) for _ in range(20)) + 100 * (random.random() < chance)

    return Problem(simulate), 20 + 100 * chance


def any_day(chance):
    def simulate(rng):
        return sum(rng.normal(3, 1) + 150 * (rng.random() < chance / 12) for _ in range(12))

    return Problem(simulate), 36 + 150 * chance


def storm(chance):
    """The wind costs a little on any day, and much past a limit."""
    wind = stats.weibull_min(2)
    inputs = {"wind": wind, "a": stats.norm(), "b": stats.uniform(), "c": stats.uniform(1, 2)}

    limit = wind.isf(chance)

    def cost(wind, a, b, c):
        return np.exp(0.3 * a) + b * c + wind + 25 * (wind > limit)

    return Problem(cost, inputs), math.exp(0.045) + 1 + wind.mean() + 25 * chance


def overload(chance):
    """Two loads less a capacity, among inputs that matter more."""

    def cost(dead, live, capacity, price, labour):
        fails = dead + live - capacity > -special.ndtri(chance) * math.sqrt(3)
        return 10 + 2 * price + np.sin(labour) + (dead + live - capacity) / 2 + 80 * fails

    names = "dead", "live", "capacity", "price", "labour"
    return Problem(cost, dict.fromkeys(names, stats.norm())), 10 + 80 * chance


def breakdown(chance):
    """A queue's mean wait, and a fine if the day's one repair is very long."""
    limit = -special.ndtri(chance)

    def simulate(rng, n):
        walk = np.cumsum(rng.exponential(0.8, (n, 49)) - rng.exponential(1, (n, 49)), axis=1)
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)
        return waits.sum(axis=1) / 49 + 50 * (rng.normal(size=n) > limit)

    return Problem(simulate), _mean_wait(49) + 50 * chance


def dry_month(chance):
    """One of twelve inflows falls short, and the penalty grows with the shortage."""
    limit = special.ndtri(chance)

    def cost(flow):
        return np.exp(flow.mean(axis=1)) + 30 * np.maximum(limit - flow[:, 7], 0)

    shortage = stats.norm.pdf(limit) + limit * chance
    return Problem(cost, {"flow": stats.norm(np.zeros(12))}), math.exp(1 / 24) + 30 * shortage


def shortage(chance):
    """Demand passes supply, among other inputs that set the price."""
    inputs = {
        "demand": stats.lognorm(0.2),
        "supply": stats.lognorm(0.2),
        "fuel": stats.gamma(4),
        "wage": stats.uniform(1, 1),
    }
    limit = math.exp(-special.ndtri(chance) * 0.2 * math.sqrt(2))

    def cost(demand, supply, fuel, wage):
        return fuel * wage + 3 * demand + 120 * (demand > limit * supply)

    return Problem(cost, inputs), 6 + 3 * math.exp(0.02) + 120 * chance


def late_ferry(chance):
    """Fifteen legs of a journey, and a night's lodging if the one crossing takes very long."""
    limit = (-math.log(chance)) ** (1 / 1.5)

    def simulate():
        legs = sum(random.gammavariate(3, 0.5) for _ in range(15))
        crossing = random.weibullvariate(1, 1.5)
        return legs + crossing + 90 * (crossing > limit)

    return Problem(simulate), 22.5 + math.gamma(1 + 1 / 1.5) + 90 * chance


def _mean_wait(customers):
    """By Spitzer's identity, E[W_k] is the sum over j <= k of E[max(S_j, 0)] / j."""
    steps = np.arange(1, customers + 1)
    ahead = stats.beta.cdf(0.8 / 1.8, steps, steps + 1), stats.beta.cdf(0.8 / 1.8, steps + 1, steps)
    return float(np.cumsum(0.8 * ahead[0] - ahead[1]).mean())


HALVES = {
    "tuning": [one_input, total_load, one_draw, any_day, overload, breakdown],
    "held-back": [storm, shortage, late_ferry, dry_month],
}


def measure(build, hits, n, seeds, **options):
    """The shares of runs that cover, and that cover or warn."""
    problem, truth = build(hits / n)
    reports = [advise(problem, n=n, seed=seed, **options) for seed in seeds]
    covers = np.array([report.interval[0] <= truth <= report.interval[1] for report in reports])
    warns = np.array(["unseen-event" in codes(report) for report in reports])
    return covers.mean(), (covers | warns).mean()


if __name__ == "__main__":
    assert math.isclose(_mean_wait(50), QUEUE_MEAN, rel_tol=1e-7)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="held-back")
    parser.add_argument("-n", type=int, nargs="+", default=[100, 300])
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_args()
    for n in arguments.n:
        for build in HALVES[arguments.half]:
            cells = [measure(build, hits, n, range(arguments.seeds)) for hits in EXPECTED_HITS]
            shown = "   ".join(f"{covered:6.1%} {either:6.1%}" for covered, either in cells)
            print(f"{build.__name__:12} n={n:<6} {shown}", flush=True)
