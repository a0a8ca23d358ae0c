"""Whether more budget buys a narrower interval.

    python -m tests.benchmarks.ladder [--cost SECONDS] [--seeds 3] [PROBLEM ...]

A row has the median half-width at each budget, over the estimate. Then come the most that it grows
from one budget to any larger one, and the same for its square times the budget.
"""

import argparse
import math
import random

import numpy as np
from scipy import stats

from varred_core import Problem, advise

BUDGETS = 300, 1000, 3000, 8000, 11_000, 25_000, 60_000


def beam(load, length, modulus, width, depth):
    """The deflection of a cantilever's tip."""
    return 4 * load * length**3 / (modulus * width * depth**3)


def lookback(z):
    prices = np.exp(np.cumsum(0.25 * z / math.sqrt(z.shape[1]), axis=1))
    return prices.max(axis=1) - prices[:, -1]


def reservoir():
    """Water spilt and water short over two years."""
    level, lost = 5.0, 0.0
    for _ in range(24):
        level += random.gammavariate(2, 1) - random.gauss(2, 0.3)
        lost += max(level - 10, 0) + 3 * max(-level, 0)
        level = min(max(level, 0), 10)
    return lost


def wide_queue(rng, n):
    """So many draws that a stage keeps only its first few thousand rows."""
    walk = np.cumsum(rng.exponential(0.7, (n, 600)) - rng.exponential(1, (n, 600)), axis=1)
    return (walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)).mean(axis=1)


BEAM = {
    "load": stats.lognorm(0.2, scale=1000),
    "length": stats.uniform(1.9, 0.2),
    "modulus": stats.lognorm(0.05, scale=2e11),
    "width": stats.uniform(0.04, 0.01),
    "depth": stats.uniform(0.08, 0.02),
}
PROBLEMS = {
    "beam": (beam, BEAM),
    "lookback": (lookback, {"z": stats.norm(np.zeros(24))}),
    "reservoir": (reservoir,),
    "wide_queue": (wide_queue,),
}


def half_widths(problem, budgets, seeds):
    def relative(report):
        return np.ptp(report.interval) / 2 / abs(report.estimate)

    runs = ([advise(problem, n=n, seed=seed) for seed in seeds] for n in budgets)
    return np.array([np.median([relative(report) for report in reports]) for reports in runs])


def worst_rise(figures):
    return float((figures[1:] / np.minimum.accumulate(figures)[:-1]).max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--cost", type=float)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{'':11}" + "".join(f"{n:9,}" for n in BUDGETS))
    for name in arguments.names:
        problem = Problem(*PROBLEMS[name], cost=arguments.cost)
        halves = half_widths(problem, BUDGETS, range(arguments.seeds))
        rises = f"{worst_rise(halves):8.2f}x {worst_rise(halves**2 * BUDGETS):6.2f}x"
        print(f"{name:11}" + "".join(f"{half:9.1e}" for half in halves) + rises, flush=True)
